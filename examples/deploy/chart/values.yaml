# The image that you built from examples/deploy/Dockerfile. It is required.
image: ""

# The nodes that the cluster is made with, and N. Neither can change later; raise addedNodes to grow the cluster.
nodes: 3
replicas: 3
addedNodes: 0

# How much history each node keeps.
window: 10m

# Secrets with the files of `mulligan cluster init`. The first has ca.pem, server.pem and server-key.pem.
# The second has ca.pem, client.pem and client-key.pem, best a writer's from `mulligan cluster certs issue`.
serverSecret: mulligan-server
clientSecret: mulligan-client

port: 7400
metricsPort: 9464
clusterDomain: cluster.local

node:
  storage: 10Gi
  storageClass: ""
  resources: {}

coordinator:
  storage: 1Gi
  storageClass: ""
  resources: {}

job:
  # What follows `mulligan run`, such as [coloring, "powerlaw:100000"]. Without it there is no job.
  args: []
  # The job's name in the cluster, and the end of the Job's.
  name: job
  processes: 3
  resources: {}
  # For a graph that is a file.
  volumes: []
  volumeMounts: []
