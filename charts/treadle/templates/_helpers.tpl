{{- define "treadle.name" -}}
{{- ternary .Release.Name (printf "%s-treadle" .Release.Name) (contains "treadle" .Release.Name) | trunc 48 | trimSuffix "-" -}}
{{- end }}

{{/* For what is outside the release's namespace, where two releases of one name would clash. */}}
{{- define "treadle.sharedName" -}}
{{ include "treadle.name" . }}:{{ .Release.Namespace }}
{{- end }}

{{- define "treadle.webhook" -}}
{{ include "treadle.name" . }}-webhook
{{- end }}

{{/* The namespaces that are served, as a label selector, narrowed by .more. */}}
{{- define "treadle.served" -}}
{{- $selector := deepCopy (.more | default dict) }}
{{- with .root.Values.namespaces }}
{{- $listed := dict "key" "kubernetes.io/metadata.name" "operator" "In" "values" (uniq .) }}
{{- $_ := set $selector "matchExpressions" (append ($selector.matchExpressions | default list) $listed) }}
{{- end }}
{{- toJson $selector }}
{{- end }}

{{- define "treadle.selector" -}}
app.kubernetes.io/name: treadle
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "treadle.provenance" -}}
app.kubernetes.io/part-of: treadle
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{- define "treadle.labels" -}}
{{ include "treadle.selector" . }}
{{ include "treadle.provenance" . }}
{{- end }}

{{- define "treadle.settings" -}}
{{ pick .Values "namespaces" "paused" "defaults" "ceilings" "costOverrides" "queues" "costUnit" "jobs" "runWebhook" "maxLostWorkers" "leaseDurationSeconds" "watchTimeoutSeconds" | toYaml }}
{{- end }}

{{- define "treadle.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "treadle.containerSecurity" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
{{- end }}

{{/* Where and how a pod of Treadle's own image runs. */}}
{{- define "treadle.placement" -}}
enableServiceLinks: false
securityContext: {{ toJson .Values.podSecurityContext }}
{{- range $field := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" }}
{{- with get $.Values $field }}
{{ $field }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end }}

{{/* What the operator may do in each namespace that it serves. docs/reference/permissions.md gives the reasons. */}}
{{- define "treadle.rules" -}}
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

{{/* The webhook and the workers' protocol authenticate themselves, and a mesh's proxy would break both. */}}
{{- define "treadle.aroundMeshes" -}}
traffic.sidecar.istio.io/excludeInboundPorts: "10250"
traffic.sidecar.istio.io/excludeOutboundPorts: "7420"
config.linkerd.io/skip-outbound-ports: "7420"
{{- end }}
