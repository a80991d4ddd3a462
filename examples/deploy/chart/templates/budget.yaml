# Jobs go on without one node. A node that is catching up is not ready, so a drain waits for it before it takes the next.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ .Release.Name }}-node
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "mulligan.labels" (list $ "node") | nindent 6 }}
