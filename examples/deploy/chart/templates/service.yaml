# This only gives each server its name. A server is not ready until it has reached the others, so the names cannot wait for that.
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name | quote }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: mulligan
    app.kubernetes.io/instance: {{ .Release.Name | quote }}
  ports:
    - {name: store, port: {{ .Values.port }}, targetPort: store}
    - {name: metrics, port: {{ .Values.metricsPort }}, targetPort: metrics}
