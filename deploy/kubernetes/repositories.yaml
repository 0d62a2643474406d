apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tlsfarm-repository
spec:
  replicas: 2
  serviceName: tlsfarm-farm
  podManagementPolicy: Parallel  # at the first start; updates still go one at a time
  selector:
    matchLabels:
      app.kubernetes.io/name: tlsfarm
      app.kubernetes.io/component: repository
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tlsfarm
        app.kubernetes.io/component: repository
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
            matchLabels: {app.kubernetes.io/name: tlsfarm, app.kubernetes.io/component: repository}
      containers:
        - name: repository
          image: tlsfarm
          args: [repository, -c, /etc/tlsfarm/config/tlsfarm.yaml]
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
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
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/tlsfarm/config}
            - {name: secrets, mountPath: /etc/tlsfarm/secrets}
            - {name: records, mountPath: /var/lib/tlsfarm}
      volumes:
        - name: config
          configMap: {name: tlsfarm}
        - name: secrets
          secret: {secretName: tlsfarm, defaultMode: 0440}  # a world-readable farm key is refused
  volumeClaimTemplates:
    - metadata:
        name: records
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tlsfarm-repository
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: tlsfarm, app.kubernetes.io/component: repository}
