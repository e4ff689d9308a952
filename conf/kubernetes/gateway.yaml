# Gateways keep nothing, so there may be any number of them behind the Service.
apiVersion: v1
kind: Service
metadata:
  name: yamafs-gateway
spec:
  selector: {app: yamafs-gateway}
  ports:
    - {name: https, port: 9870}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: yamafs-gateway
spec:
  replicas: 2
  selector:
    matchLabels: {app: yamafs-gateway}
  template:
    metadata:
      labels: {app: yamafs-gateway}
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
            matchLabels: {app: yamafs-gateway}
      containers:
        - name: gateway
          image: yamafs
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          command: [yamafs, gateway]
          env:
            - name: YAMAFS_FILESYSTEM
              value: yamafs-daemon-0.yamafs-daemon:5040,yamafs-daemon-1.yamafs-daemon:5040
            - name: YAMAFS_TLS_CERT
              value: /etc/yamafs/tls.crt
            - name: YAMAFS_TLS_KEY
              value: /etc/yamafs/tls.key
          # Not /readyz, which would take the dashboard away just when the system needs looking at.
          readinessProbe:
            httpGet: {scheme: HTTPS, path: /healthz, port: 9870}
          livenessProbe:
            httpGet: {scheme: HTTPS, path: /healthz, port: 9870}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 250m, memory: 512Mi}
          volumeMounts:
            - {name: home, mountPath: /var/lib/yamafs}
            - {name: tls, mountPath: /etc/yamafs, readOnly: true}
      volumes:
        - name: home
          emptyDir: {}
        - name: tls
          secret: {secretName: yamafs-gateway-tls, defaultMode: 0440}
