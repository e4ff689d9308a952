# Three members, in plain text, which only the daemons may reach. Leave this out if you have an etcd.
apiVersion: v1
kind: Service
metadata:
  name: yamafs-etcd
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: yamafs-etcd}
  ports:
    - {name: client, port: 2379}
    - {name: peer, port: 2380}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: yamafs-etcd
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: yamafs-etcd}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: yamafs-etcd
spec:
  podSelector:
    matchLabels: {app: yamafs-etcd}
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: app, operator: In, values: [yamafs-daemon, yamafs-etcd]}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: yamafs-etcd
spec:
  serviceName: yamafs-etcd
  replicas: 3
  podManagementPolicy: Parallel
  minReadySeconds: 15
  selector:
    matchLabels: {app: yamafs-etcd}
  template:
    metadata:
      labels: {app: yamafs-etcd}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          labelSelector:
            matchLabels: {app: yamafs-etcd}
      containers:
        - name: etcd
          image: yamafs-etcd
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          command:
            - etcd
            - --name=$(POD)
            - --data-dir=/var/lib/etcd/data
            - --logger=zap
            - --listen-client-urls=http://0.0.0.0:2379
            - --listen-peer-urls=http://0.0.0.0:2380
            - --advertise-client-urls=http://$(POD).yamafs-etcd:2379
            - --initial-advertise-peer-urls=http://$(POD).yamafs-etcd:2380
            - --initial-cluster=yamafs-etcd-0=http://yamafs-etcd-0.yamafs-etcd:2380,yamafs-etcd-1=http://yamafs-etcd-1.yamafs-etcd:2380,yamafs-etcd-2=http://yamafs-etcd-2.yamafs-etcd:2380
            - --auto-compaction-retention=1h
            - --quota-backend-bytes=8589934592
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          readinessProbe:
            httpGet: {path: /health, port: 2379}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
          volumeMounts:
            - {name: data, mountPath: /var/lib/etcd}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
