apiVersion: apps/v1
kind: Deployment
metadata:
  name: tlsfarm-proxy
spec:
  replicas: 3
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      app.kubernetes.io/name: tlsfarm
      app.kubernetes.io/component: proxy
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tlsfarm
        app.kubernetes.io/component: proxy
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 90  # SIGTERM drains, for at most drain_timeout
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: tlsfarm, app.kubernetes.io/component: proxy}
      containers:
        - name: proxy
          image: tlsfarm
          args: [proxy, -c, /etc/tlsfarm/config/tlsfarm.yaml]
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
            - {name: https, containerPort: 8443}
            - {name: admin, containerPort: 9400}
          readinessProbe:
            httpGet: {path: /ready, port: admin}
            periodSeconds: 2
          livenessProbe:  # not /ready, which fails on purpose during a drain
            httpGet: {path: /metrics, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {cpu: "2", memory: 1Gi}  # the CPU limit sets the number of workers
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/tlsfarm/config}
            - {name: secrets, mountPath: /etc/tlsfarm/secrets}
            - {name: site, mountPath: /etc/tlsfarm/site}
      volumes:
        - name: config
          configMap: {name: tlsfarm}
        - name: secrets
          secret: {secretName: tlsfarm, defaultMode: 0440}  # a world-readable farm key is refused
        - name: site  # a renewal is noticed with no restart
          secret: {secretName: tlsfarm-site, defaultMode: 0440}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tlsfarm-proxy
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: tlsfarm, app.kubernetes.io/component: proxy}
