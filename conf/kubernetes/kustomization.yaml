# See docs/deployment.md: the Secrets are made by hand, and the images are yours to build and name here.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [etcd.yaml, daemon.yaml, node.yaml, gateway.yaml]
images:
  - name: yamafs
    newName: yamafs
    newTag: 0.1.0
  - name: yamafs-etcd
    newName: yamafs-etcd
    newTag: 0.1.0
