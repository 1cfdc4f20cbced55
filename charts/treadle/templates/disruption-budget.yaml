{{- if .Values.podDisruptionBudget.enabled }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "treadle.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "treadle.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "treadle.selectorLabels" . | nindent 6 }}
{{- end }}
