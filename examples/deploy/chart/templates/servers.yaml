{{- range $component, $count := dict "node" (add .Values.nodes .Values.addedNodes) "coordinator" 1 }}
{{- $this := list $ $component }}
{{- $values := index $.Values $component }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $.Release.Name }}-{{ $component }}
spec:
  serviceName: {{ $.Release.Name | quote }}
  replicas: {{ $count }}
  # No node is ready alone, so all start at once. An update still goes one at a time, and waits for each to catch up.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "mulligan.labels" $this | nindent 6 }}
  template:
    metadata:
      labels: {{- include "mulligan.labels" $this | nindent 8 }}
    spec:
      {{- include "mulligan.pod" $this | nindent 6 }}
      terminationGracePeriodSeconds: 10
      containers:
        - {{ include "mulligan.container" $this | indent 10 | trim }}
          args:
            - {{ $component }}
            - --cluster=/etc/mulligan/config/cluster.toml
            - --id=$(POD_INDEX)
            - --metrics=[$(POD_IP)]:{{ $.Values.metricsPort }}
          env:
            - name: POD_INDEX
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
            - {name: store, containerPort: {{ $.Values.port }}}
            - {name: metrics, containerPort: {{ $.Values.metricsPort }}}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
          volumeMounts:
            {{- include "mulligan.mounts" $this | nindent 12 }}
            - {name: data, mountPath: /var/lib/mulligan}
      volumes: {{- include "mulligan.volumes" $this | nindent 8 }}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: {{ $values.storage | quote }}}}
        {{- with $values.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
{{- end }}
