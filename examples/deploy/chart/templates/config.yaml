{{- $founders := int .Values.nodes }}
{{- $domain := printf "%s.%s.svc.%s" .Release.Name .Release.Namespace .Values.clusterDomain }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name | quote }}
data:
  cluster.toml: |
    name = {{ .Release.Name | quote }}
    replicas = {{ int .Values.replicas }}
    window = {{ .Values.window | quote }}
    tls = true
    tls_dir = "/etc/mulligan/tls"
    {{- range $id := until (add $founders .Values.addedNodes | int) }}

    [[node]]
    address = "{{ $.Release.Name }}-node-{{ $id }}.{{ $domain }}:{{ $.Values.port }}"
    data = "/var/lib/mulligan/node-{{ $id }}"
    added = {{ ge $id $founders }}
    {{- end }}

    [[coordinator]]
    address = "{{ .Release.Name }}-coordinator-0.{{ $domain }}:{{ .Values.port }}"
    data = "/var/lib/mulligan/coordinator-0"
