# Members find each other by this name. It lists pods that are not ready, because a node copies the
# farm's records before it becomes ready.
apiVersion: v1
kind: Service
metadata:
  name: tlsfarm-farm
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: tlsfarm
  ports:
    - {name: farm-tcp, port: 7400, protocol: TCP}
    - {name: farm-udp, port: 7400, protocol: UDP}
    - {name: admin, port: 9400}
---
# The cluster's own layer 4 stands in for `tlsfarm balancer`. It needs no session affinity.
apiVersion: v1
kind: Service
metadata:
  name: tlsfarm
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local  # keeps the client's address
  selector:
    app.kubernetes.io/name: tlsfarm
    app.kubernetes.io/component: proxy
  ports:
    - {name: https, port: 443, targetPort: https}
