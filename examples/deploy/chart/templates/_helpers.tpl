{{/* Each of these takes a list of the chart's context and a component: node, coordinator or job. */}}

{{- define "mulligan.labels" -}}
{{- $ := first . -}}
app.kubernetes.io/name: mulligan
app.kubernetes.io/instance: {{ $.Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* The pod's settings that servers and jobs share. The zones' counts of a component may differ by one. */}}
{{- define "mulligan.pod" -}}
automountServiceAccountToken: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: topology.kubernetes.io/zone
    whenUnsatisfiable: {{ eq (last .) "node" | ternary "DoNotSchedule" "ScheduleAnyway" }}
    labelSelector:
      matchLabels: {{- include "mulligan.labels" . | nindent 8 }}
{{- end }}

{{- define "mulligan.container" -}}
{{- $ := first . -}}
name: {{ last . }}
image: {{ required "set image to the one that you built from examples/deploy/Dockerfile" $.Values.image | quote }}
resources: {{ toJson (index $.Values (last .)).resources }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "mulligan.mounts" -}}
- {name: config, mountPath: /etc/mulligan/config, readOnly: true}
- {name: tls, mountPath: /etc/mulligan/tls, readOnly: true}
{{- end }}

{{- define "mulligan.volumes" -}}
{{- $ := first . -}}
- name: config
  configMap: {name: {{ $.Release.Name | quote }}}
- name: tls
  secret:
    secretName: {{ eq (last .) "job" | ternary $.Values.clientSecret $.Values.serverSecret | quote }}
    defaultMode: 0440
{{- end }}
