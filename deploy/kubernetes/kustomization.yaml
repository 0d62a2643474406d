# kubectl apply -k deploy/kubernetes
# docs/guides/deploying.md says how to make the two secrets first.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [services.yaml, proxies.yaml, repositories.yaml]

# The map's name follows its contents, so a changed config rolls the pods.
configMapGenerator:
  - name: tlsfarm
    files: [tlsfarm.yaml=config/tlsfarm.yaml]

images:
  - name: tlsfarm
    newName: registry.example.com/tlsfarm
    newTag: 0.2.0
