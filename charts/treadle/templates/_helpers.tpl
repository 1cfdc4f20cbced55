{{- define "treadle.name" -}}
{{- ternary .Release.Name (printf "%s-treadle" .Release.Name) (contains "treadle" .Release.Name) | trunc 48 | trimSuffix "-" -}}
{{- end }}

{{/* The name for objects outside the release's namespace, where two releases with the same name would clash. */}}
{{- define "treadle.qualifiedName" -}}
{{ include "treadle.name" . }}:{{ .Release.Namespace }}
{{- end }}

{{- define "treadle.webhookName" -}}
{{ include "treadle.name" . }}-webhook
{{- end }}

{{/* A label selector for the namespaces that the operator serves, combined with the selector in .extra. */}}
{{- define "treadle.namespaceSelector" -}}
{{- $selector := deepCopy (.extra | default dict) }}
{{- with .root.Values.namespaces }}
{{- $listed := dict "key" "kubernetes.io/metadata.name" "operator" "In" "values" (uniq .) }}
{{- $_ := set $selector "matchExpressions" (append ($selector.matchExpressions | default list) $listed) }}
{{- end }}
{{- toJson $selector }}
{{- end }}

{{- define "treadle.selectorLabels" -}}
app.kubernetes.io/name: treadle
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "treadle.chartLabels" -}}
app.kubernetes.io/part-of: treadle
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{- define "treadle.labels" -}}
{{ include "treadle.selectorLabels" . }}
{{ include "treadle.chartLabels" . }}
{{- end }}

{{- define "treadle.settings" -}}
{{ pick .Values "namespaces" "paused" "defaults" "ceilings" "costOverrides" "queues" "costUnit" "jobs" "runWebhook" "maxLostWorkers" "leaseDurationSeconds" "watchTimeoutSeconds" | toYaml }}
{{- end }}

{{- define "treadle.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "treadle.containerSecurityContext" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
{{- end }}

{{/* The pod spec fields that the operator's pods and the Helm test's pod share. */}}
{{- define "treadle.commonPodSpec" -}}
enableServiceLinks: false
securityContext: {{ toJson .Values.podSecurityContext }}
{{- range $field := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" }}
{{- with get $.Values $field }}
{{ $field }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end }}

{{/* The operator's permissions in each namespace that it serves. docs/reference/permissions.md explains them. */}}
{{- define "treadle.operatorRules" -}}
- apiGroups: [treadle.dev]
  resources: [tasks]
  verbs: [get, list, watch, delete, administer]
- apiGroups: [treadle.dev]
  resources: [tasktypes]
  verbs: [get, list, watch]
- apiGroups: [treadle.dev]
  resources: [tasks/status, tasktypes/status]
  verbs: [update]
- apiGroups: [batch]
  resources: [jobs]
  verbs: [get, list, watch, create, delete]
- apiGroups: [""]
  resources: [pods]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [""]
  resources: [secrets]
  verbs: [create]
- apiGroups: [""]
  resources: [pods/log]
  verbs: [get]
- apiGroups: [""]
  resources: [events]
  verbs: [list, watch, create]
{{- end }}

{{/* The webhook and the worker protocol do their own authentication, and a service mesh's proxy would break both. */}}
{{- define "treadle.meshBypassAnnotations" -}}
traffic.sidecar.istio.io/excludeInboundPorts: "10250"
traffic.sidecar.istio.io/excludeOutboundPorts: "7420"
config.linkerd.io/skip-outbound-ports: "7420"
{{- end }}
