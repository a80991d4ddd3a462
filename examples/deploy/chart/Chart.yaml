apiVersion: v2
name: mulligan
description: A Mulligan cluster, and the processes of a job on it
version: 0.1.0
# A node takes its id from the label apps.kubernetes.io/pod-index.
kubeVersion: ">=1.28.0-0"
