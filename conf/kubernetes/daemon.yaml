# Two daemons, of which one is active and one stands by.
apiVersion: v1
kind: Service
metadata:
  name: yamafs-daemon
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: yamafs-daemon}
  ports:
    - {name: yamafs, port: 5040}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: yamafs-daemon
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: yamafs-daemon}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: yamafs-daemon
spec:
  serviceName: yamafs-daemon
  replicas: 2
  podManagementPolicy: Parallel
  minReadySeconds: 15
  selector:
    matchLabels: {app: yamafs-daemon}
  template:
    metadata:
      labels: {app: yamafs-daemon}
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
            matchLabels: {app: yamafs-daemon}
      containers:
        - name: daemon
          image: yamafs
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: YAMAFS_ADVERTISE
              value: $(POD).yamafs-daemon
            - name: YAMAFS_ETCD
              value: yamafs-etcd-0.yamafs-etcd:2379,yamafs-etcd-1.yamafs-etcd:2379,yamafs-etcd-2.yamafs-etcd:2379
            - name: YAMAFS_SECRET_FILE
              value: /etc/yamafs/shared.secret
          # Not the port, which is open before the daemon has reached etcd and written its tokens.
          readinessProbe:
            exec: {command: [yamafs, status]}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          volumeMounts:
            - {name: home, mountPath: /var/lib/yamafs}
            - {name: secret, mountPath: /etc/yamafs, readOnly: true}
      volumes:
        - name: secret
          secret: {secretName: yamafs-secret, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata:
        name: home
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
