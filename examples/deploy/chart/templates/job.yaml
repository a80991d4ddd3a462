{{- if .Values.job.args }}
{{- $this := list $ "job" }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ .Release.Name }}-{{ .Values.job.name }}
spec:
  parallelism: {{ .Values.job.processes }}
  completions: {{ .Values.job.processes }}
  # A process fails if it starts before the servers do. With --resume it can be started any number of times.
  backoffLimit: 30
  template:
    metadata:
      labels: {{- include "mulligan.labels" $this | nindent 8 }}
    spec:
      {{- include "mulligan.pod" $this | nindent 6 }}
      restartPolicy: OnFailure
      containers:
        - {{ include "mulligan.container" $this | indent 10 | trim }}
          args:
            - run
            {{- range .Values.job.args }}
            - {{ quote . }}
            {{- end }}
            - --cluster=/etc/mulligan/config/cluster.toml
            - --name={{ .Values.job.name }}
            - --processes={{ .Values.job.processes }}
            - --resume
          volumeMounts:
            {{- include "mulligan.mounts" $this | nindent 12 }}
            {{- range .Values.job.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        {{- include "mulligan.volumes" $this | nindent 8 }}
        {{- range .Values.job.volumes }}
        - {{ toJson . }}
        {{- end }}
{{- end }}
