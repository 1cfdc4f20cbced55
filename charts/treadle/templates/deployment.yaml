apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "treadle.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "treadle.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicaCount }}
  strategy:
    rollingUpdate: {maxSurge: 100%, maxUnavailable: 0}
  selector:
    matchLabels: {{- include "treadle.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "treadle.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        treadle.dev/settings-checksum: {{ include "treadle.settings" . | sha256sum }}
        {{- merge (deepCopy .Values.podAnnotations) (include "treadle.meshBypassAnnotations" . | fromYaml) | toYaml | nindent 8 }}
    spec:
      serviceAccountName: {{ include "treadle.name" . }}
      {{- include "treadle.commonPodSpec" . | nindent 6 }}
      affinity:
        {{- if .Values.affinity }}
        {{- toYaml .Values.affinity | nindent 8 }}
        {{- else }}
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- include "treadle.selectorLabels" . | nindent 20 }}
        {{- end }}
      containers:
        - name: operator
          image: {{ include "treadle.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - operator
            - --config=/etc/treadle/settings.yaml
            - --name=$(POD_NAME)
            - --lease-namespace={{ .Release.Namespace }}
            - --health-address=
            - --health-port=8080
            {{- if .Values.admission.webhook.enabled }}
            - --webhook-service={{ include "treadle.webhookName" . }}
            {{- end }}
            - --log-level={{ .Values.logLevel }}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            {{- with .Values.runWebhook.tokenSecret }}
            - name: TREADLE_WEBHOOK_TOKEN
              valueFrom: {secretKeyRef: {name: {{ quote . }}, key: token}}
            {{- end }}
          ports:
            - {name: http, containerPort: 8080}
            - {name: webhook, containerPort: 10250}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 180
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          resources: {{ toJson .Values.resources }}
          securityContext: {{- include "treadle.containerSecurityContext" . | nindent 12 }}
          volumeMounts:
            - {name: settings, mountPath: /etc/treadle, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: {{ include "treadle.name" . }}}
