# DataNodes. Each takes its machine for its rack, so that a block's copies are on different machines.
apiVersion: v1
kind: Service
metadata:
  name: yamafs-node
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: yamafs-node}
  ports:
    - {name: blocks, port: 5041}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: yamafs-node
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: yamafs-node}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: yamafs-node
spec:
  serviceName: yamafs-node
  replicas: 3
  podManagementPolicy: Parallel
  minReadySeconds: 15
  selector:
    matchLabels: {app: yamafs-node}
  template:
    metadata:
      labels: {app: yamafs-node}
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
            matchLabels: {app: yamafs-node}
      containers:
        - name: node
          image: yamafs
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          command: [yamafs-datanode]
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: YAMAFS_NAME
              value: $(POD)
            - name: YAMAFS_ADVERTISE
              value: $(POD).yamafs-node
            - name: YAMAFS_RACK
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
            - name: YAMAFS_FILESYSTEM
              value: yamafs-daemon-0.yamafs-daemon:5040,yamafs-daemon-1.yamafs-daemon:5040
            - name: YAMAFS_LISTEN
              value: 0.0.0.0:5041
            - name: YAMAFS_NODE_TOKEN_FILE
              value: /etc/yamafs/node.token
            - name: YAMAFS_SIZE # A little less than the claim below.
              value: 90G
          readinessProbe:
            tcpSocket: {port: 5041}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          volumeMounts:
            - {name: home, mountPath: /var/lib/yamafs}
            - {name: token, mountPath: /etc/yamafs, readOnly: true}
      volumes:
        - name: token
          secret: {secretName: yamafs-node-token, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata:
        name: home
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
