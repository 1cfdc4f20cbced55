{{- $name := include "treadle.name" . }}
{{- $labels := include "treadle.labels" . | fromYaml }}
{{- /* The job name is unique in the cluster, so that the alerts of one installation never match the series of another. */}}
{{- $job := printf "%s/%s" .Release.Namespace $name }}

{{- with .Values.monitoring.serviceMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- merge (dict) $labels .labels | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "treadle.selectorLabels" $ | nindent 6 }}
      app.kubernetes.io/component: metrics
  endpoints:
    - port: metrics
      path: /metrics
      interval: {{ quote .interval }}
      # Otherwise Prometheus would overwrite the Tasks' namespace label with the operator's namespace.
      honorLabels: true
      relabelings:
        - {action: replace, targetLabel: job, replacement: {{ quote $job }}}
{{- end }}
{{- end }}

{{- with .Values.monitoring.prometheusRule }}
{{- if .enabled }}
{{- $file := $.Files.Get "files/alerts.yaml" | replace "job=\"treadle\"" (printf "job=%q" $job) | fromYaml }}
{{- $group := first $file.groups }}
{{- $alertNames := list }}
{{- $rules := list }}
{{- $disabled := .disabled }}
{{- range $group.rules }}
{{- $alertNames = append $alertNames .alert }}
{{- if not (has .alert $disabled) }}
{{- $rules = append $rules . }}
{{- end }}
{{- end }}
{{- range $disabled }}
{{- if not (has . $alertNames) }}
{{- fail (printf "monitoring.prometheusRule.disabled: there is no alert %s. Choose from %s" . (join ", " $alertNames)) }}
{{- end }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- merge (dict) $labels .labels | toYaml | nindent 4 }}
spec:
  groups:
    - name: {{ $group.name }}
      rules: {{- toYaml $rules | nindent 8 }}
{{- end }}
{{- end }}

{{- with .Values.monitoring.grafanaDashboard }}
{{- if .enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-grafana
  namespace: {{ .namespace | default $.Release.Namespace | quote }}
  labels: {{- merge (dict) $labels .labels | toYaml | nindent 4 }}
data:
  treadle.json: | {{- $.Files.Get "files/grafana.json" | nindent 4 }}
{{- end }}
{{- end }}
