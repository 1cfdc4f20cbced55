# Made by `make generate` from the models in operator/treadle/api. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: tasktypes.treadle.dev
spec:
  group: treadle.dev
  scope: Namespaced
  names:
    kind: TaskType
    listKind: TaskTypeList
    plural: tasktypes
    singular: tasktype
    shortNames:
    - ttype
    categories:
    - treadle
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Runner
      type: string
      jsonPath: .spec.runner
    - name: Workers
      type: integer
      jsonPath: .status.workers.ready
    - name: Pending
      type: integer
      jsonPath: .status.tasks.Pending
    - name: Running
      type: integer
      jsonPath: .status.tasks.Running
    - name: Succeeded
      type: integer
      jsonPath: .status.tasks.Succeeded
    - name: Failed
      type: integer
      jsonPath: .status.tasks.Failed
    - name: Waiting for
      type: string
      jsonPath: .status.waiting.reason
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Category
      type: string
      jsonPath: .spec.category
      priority: 1
    - name: Title
      type: string
      jsonPath: .spec.title
      priority: 1
    selectableFields:
    - jsonPath: .spec.category
    schema:
      openAPIV3Schema:
        description: How a kind of work runs. Writing one is as powerful as creating a pod.
        type: object
        required:
        - spec
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            description: Defines how Tasks of this type run. The administrator can change the defaults of these
              fields in the Helm value `defaults`.
            type: object
            properties:
              title:
                description: A human-readable name for the TaskType.
                type: string
                maxLength: 253
                minLength: 1
              description:
                description: A human-readable description of what the work does.
                type: string
                maxLength: 4096
              category:
                description: A name that groups related TaskTypes. You can list TaskTypes by category, for example
                  with `--field-selector spec.category=reports`.
                type: string
                maxLength: 253
                minLength: 1
              runner:
                description: Where attempts run. `Job` (the default) creates a Kubernetes Job for each attempt.
                  `Pool` runs attempts on long-running worker pods. `External` offers them to workers that you run
                  yourself, inside or outside the cluster.
                type: string
                enum:
                - Job
                - Pool
                - External
              image:
                description: The container image that runs the work. If you set `handler` or use the `Pool` runner,
                  the image must contain the `treadle` Python package.
                type: string
                maxLength: 1024
                minLength: 1
                pattern: ^\S+$
              command:
                description: The command to run, as in a pod's container. Defaults to the image's entrypoint. With
                  the `Pool` runner, a worker starts the command once for each attempt.
                type: array
                items:
                  type: string
              args:
                description: The arguments of the command, as in a pod's container.
                type: array
                items:
                  type: string
              handler:
                description: The Python function to run, written as `module:function`. Cannot be used together with
                  `command` or `args`.
                type: string
                maxLength: 253
                pattern: ^[A-Za-z_][A-Za-z0-9_]*(\.[A-Za-z_][A-Za-z0-9_]*)*:[A-Za-z_][A-Za-z0-9_]*(\.[A-Za-z_][A-Za-z0-9_]*)*$
              env:
                description: The environment variables of the work, as in a pod's container.
                type: array
                items:
                  type: object
                  properties:
                    name:
                      description: The name of the environment variable.
                      type: string
                      minLength: 1
                    value:
                      description: The value of the environment variable. As in any pod, `$(NAME)` expands to the
                        value of a variable that is defined earlier.
                      type: string
                    valueFrom:
                      description: 'The source of the variable''s value, as in a pod: a Secret, a ConfigMap or a
                        field of the pod.'
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                  required:
                  - name
              podTemplate:
                description: Additional settings for the pods that run the work. The template is merged into the
                  pod that Treadle builds, and its values take precedence.
                type: object
                properties:
                  metadata:
                    description: The labels and annotations to add to the pod.
                    type: object
                    properties:
                      labels:
                        description: Labels to add to the pod.
                        type: object
                        additionalProperties:
                          type: string
                      annotations:
                        description: Annotations to add to the pod.
                        type: object
                        additionalProperties:
                          type: string
                  spec:
                    description: The pod spec to merge into the pod. Any field of a Kubernetes pod spec is allowed.
                    type: object
                    properties:
                      containers:
                        description: The containers of the pod, merged by name. An entry named `task` is merged
                          into the container that runs the work. Any other entry adds a container to the pod.
                        type: array
                        items:
                          type: object
                          properties:
                            name:
                              description: The name of the container. The work runs in the container named `task`.
                              type: string
                              maxLength: 63
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                            image:
                              description: The image of the container.
                              type: string
                            resources:
                              description: The compute resources of the container.
                              type: object
                              properties:
                                requests:
                                  description: The compute resources to reserve. A resource that is named here or
                                    in `limits` is no longer derived from the cost.
                                  type: object
                                  x-kubernetes-preserve-unknown-fields: true
                                limits:
                                  description: The maximum compute resources that may be used.
                                  type: object
                                  x-kubernetes-preserve-unknown-fields: true
                              x-kubernetes-preserve-unknown-fields: true
                            securityContext:
                              description: The security context of the container.
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                          required:
                          - name
                          x-kubernetes-preserve-unknown-fields: true
                        maxItems: 32
                      resources:
                        description: The compute resources of the pod as a whole.
                        type: object
                        properties:
                          requests:
                            description: The compute resources to reserve. A resource that is named here or in `limits`
                              is no longer derived from the cost.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                          limits:
                            description: The maximum compute resources that may be used.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                        x-kubernetes-preserve-unknown-fields: true
                      securityContext:
                        description: The security context of the pod.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      terminationGracePeriodSeconds:
                        description: For a Job, the number of seconds between SIGTERM and SIGKILL. For a pool, the
                          number of seconds that a worker has to drain.
                        type: integer
                        minimum: 0
                      restartPolicy:
                        description: The restart policy of the pod. It must be `Never`, because Treadle handles
                          retries itself.
                        type: string
                        enum:
                        - Never
                    x-kubernetes-preserve-unknown-fields: true
              pool:
                description: The size and behaviour of the worker pool, for the `Pool` runner.
                type: object
                properties:
                  minWorkers:
                    description: The number of workers that keep running when there is no work. Defaults to 0.
                    type: integer
                    maximum: 1000
                    minimum: 0
                  maxWorkers:
                    description: The maximum number of workers that accept attempts. Draining workers are not counted.
                      Defaults to 4.
                    type: integer
                    maximum: 1000
                    minimum: 1
                  capacity:
                    description: The total cost of the attempts that one worker runs at the same time. It also determines
                      the resources of the worker's pod. Defaults to 20.
                    type: integer
                    maximum: 10000
                    minimum: 1
                  idleTimeout:
                    description: How long a worker may be idle before it is removed. Defaults to `5m`.
                    type: string
                    maxLength: 32
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                      rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
                  gracePeriod:
                    description: How long a worker waits after it asks an attempt to stop, before it kills the attempt.
                      Defaults to `3s`.
                    type: string
                    maxLength: 32
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                      rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
                  sharedWith:
                    description: The name of another TaskType whose workers also run the Tasks of this TaskType.
                      Both must use the same queue. Cannot be used together with the other fields of `pool`.
                    type: string
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                x-kubernetes-validations:
                - fieldPath: .minWorkers
                  message: must not be greater than maxWorkers
                  rule: '!(has(self.minWorkers) && has(self.maxWorkers)) || self.minWorkers <= self.maxWorkers'
                - fieldPath: .sharedWith
                  message: cannot be used together with other pool fields; set those on the TaskType that owns the
                    pool
                  rule: '!has(self.sharedWith) || !(has(self.minWorkers) || has(self.maxWorkers) || has(self.capacity)
                    || has(self.idleTimeout) || has(self.gracePeriod))'
              queue:
                description: The name of the queue whose capacity the Tasks of this type use. Each namespace has
                  its own queues. Defaults to `default`.
                type: string
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
              cost:
                description: 'The share of the queue''s capacity that each attempt uses, which also determines the
                  resources of its pod: `Tiny` (1), `Normal` (2), `Large` (4), `ExtraLarge` (10) or an integer.
                  Defaults to `Normal`.'
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be Tiny, Normal, Large, ExtraLarge or an integer from 1 to 10000
                  rule: 'type(self) == int ? self >= 1 && self <= 10000 : self in [''Tiny'', ''Normal'', ''Large'',
                    ''ExtraLarge'']'
              maxCost:
                description: If set, the cost doubles for the next attempt whenever an attempt runs out of memory,
                  up to this value. By default the cost does not grow.
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be Tiny, Normal, Large, ExtraLarge or an integer from 1 to 10000
                  rule: 'type(self) == int ? self >= 1 && self <= 10000 : self in [''Tiny'', ''Normal'', ''Large'',
                    ''ExtraLarge'']'
              priority:
                description: 'The priority of the Tasks of this type in their queue, where higher values start first:
                  `Low` (1), `LongRunning` (40), `Normal` (50), `High` (100) or an integer. Defaults to `Normal`.'
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be Low, LongRunning, Normal, High or an integer from 0 to 1000000
                  rule: 'type(self) == int ? self >= 0 && self <= 1000000 : self in [''Low'', ''LongRunning'', ''Normal'',
                    ''High'']'
              maxConcurrency:
                description: The maximum number of attempts of this type that run at the same time, across all operator
                  replicas. By default there is no limit.
                type: integer
                maximum: 1000000
                minimum: 1
              rateLimit:
                description: Limits how many attempts of this type may start in a period, across all operator replicas.
                  By default there is no limit.
                type: object
                properties:
                  runs:
                    description: The maximum number of attempts, including retries, that may start within the period
                      `per`.
                    type: integer
                    maximum: 1000000
                    minimum: 1
                  per:
                    description: The length of the sliding window in which at most `runs` attempts may start.
                    type: string
                    maxLength: 32
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                      rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
                    - message: must be longer than zero
                      rule: self.matches('[1-9]')
                required:
                - runs
                - per
              timeout:
                description: The maximum running time of one attempt, measured from when the work starts. Defaults
                  to `5m`.
                type: string
                maxLength: 32
                x-kubernetes-validations:
                - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                  rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
                - message: must be longer than zero
                  rule: self.matches('[1-9]')
              startTimeout:
                description: How long a claimed attempt may take to start. After this time Treadle abandons the
                  attempt and tries again. The abandoned attempt does not count towards `maxAttempts`. Defaults
                  to `10m`.
                type: string
                maxLength: 32
                x-kubernetes-validations:
                - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                  rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
                - message: must be longer than zero
                  rule: self.matches('[1-9]')
              stallAfter:
                description: How long the reported progress of a running Task may stay unchanged before the Task
                  shows the reason `ProgressStalled`. The attempt is not stopped. Defaults to `5m`.
                type: string
                maxLength: 32
                x-kubernetes-validations:
                - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                  rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
                - message: must be longer than zero
                  rule: self.matches('[1-9]')
              maxAttempts:
                description: The maximum number of attempts in one run. Defaults to 3.
                type: integer
                maximum: 1000000
                minimum: 1
              backoff:
                description: The exponential backoff between attempts. Each delay is shortened by up to 20%, so
                  that retries are spread out.
                type: object
                properties:
                  initial:
                    description: The delay after the first failed attempt. Defaults to `30s`.
                    type: string
                    maxLength: 32
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                      rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
                  factor:
                    description: The factor by which the delay grows after each further failed attempt. Defaults
                      to 2.
                    type: number
                    maximum: 100
                    minimum: 1
                  max:
                    description: The maximum delay between attempts. Defaults to `1h`.
                    type: string
                    maxLength: 32
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                      rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
              onWorkerLoss:
                description: What to do when the pod or the node of a running attempt is lost. `Restart` (the default)
                  starts the work again. `Reschedule` waits for the next scheduled run, or restarts a one-shot Task.
                  `Suspend` suspends the Task until you resume it. `Close` fails the Task. `Suspend` and `Close`
                  never repeat work automatically.
                type: string
                enum:
                - Restart
                - Reschedule
                - Suspend
                - Close
              paramsSchema:
                description: The JSON Schema that the params of each Task must match. A Task whose params do not
                  match is `Blocked`.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              stateSchemas:
                description: The versions of the state that Tasks of this type keep between runs. The state is migrated
                  to the latest version before a run receives it. State that does not match its schema is not stored.
                type: array
                items:
                  type: object
                  properties:
                    version:
                      description: The number of this version of the state. A higher number is a newer version.
                      type: integer
                      minimum: 1
                    schema:
                      description: The JSON Schema that state of this version must match.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    up:
                      description: A CEL expression that migrates state to this version. The variable `state` holds
                        the state of the previous version.
                      type: string
                      maxLength: 2048
                      minLength: 1
                  required:
                  - version
                maxItems: 64
                x-kubernetes-list-map-keys:
                - version
                x-kubernetes-list-type: map
              values:
                description: Constants that the work can read from its context. They must be at most 64 KiB as JSON.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              suspend:
                description: If true, no new attempt of this type starts. Running attempts continue.
                type: boolean
            x-kubernetes-validations:
            - fieldPath: .image
              message: set the container image that runs the work
              reason: FieldValueRequired
              rule: has(self.image) || has(self.runner) && self.runner == 'External' || has(self.pool) && has(self.pool.sharedWith)
                || has(self.podTemplate) && has(self.podTemplate.spec) && has(self.podTemplate.spec.containers)
                && self.podTemplate.spec.containers.exists(c, c.name == 'task' && has(c.image))
            - fieldPath: .handler
              message: cannot be used together with command or args; set either a handler or a command
              rule: '!(has(self.handler) && (has(self.command) || has(self.args)))'
            - fieldPath: .command
              message: the Pool runner requires a handler or a command, because the worker replaces the image's
                entrypoint
              reason: FieldValueRequired
              rule: '!(has(self.runner) && self.runner == ''Pool'') || has(self.handler) || has(self.command) &&
                size(self.command) > 0'
            - fieldPath: .pool.sharedWith
              message: 'requires runner: Pool'
              rule: '!(has(self.pool) && has(self.pool.sharedWith)) || has(self.runner) && self.runner == ''Pool'''
          status:
            description: The observed state of the TaskType. The operator updates the counts at most once every
              few seconds.
            type: object
            properties:
              observedGeneration:
                description: The `metadata.generation` of the TaskType that this status is based on. It is -1 until
                  the operator first writes the status.
                type: integer
              conditions:
                description: The conditions of the TaskType. `Ready` is true unless the spec is invalid or the worker
                  pool is failing. `Stalled` is true when the spec is invalid.
                type: array
                items:
                  type: object
                  properties:
                    type:
                      description: The type of the condition, such as `Ready`.
                      type: string
                    status:
                      description: 'The status of the condition: `True`, `False` or `Unknown`.'
                      type: string
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                    reason:
                      description: A machine-readable, CamelCase reason for the condition's status.
                      type: string
                    message:
                      description: A human-readable explanation of the condition's status.
                      type: string
                    lastTransitionTime:
                      description: The time at which the condition last changed from one status to another.
                      type: string
                      format: date-time
                    observedGeneration:
                      description: The `metadata.generation` of the resource that the condition is based on.
                      type: integer
                  required:
                  - type
                  - status
                  - reason
                  - lastTransitionTime
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              tasks:
                description: The number of Tasks of this type in each phase.
                type: object
                additionalProperties:
                  type: integer
              waiting:
                description: Why Tasks of this type that are due have not started. It is set only while such Tasks
                  exist.
                type: object
                properties:
                  reason:
                    description: 'The limit that keeps Tasks waiting: `QueueFull`, `MaxConcurrency`, `RateLimit`
                      or `WaitingForWorker`.'
                    type: string
                  message:
                    description: A human-readable description of the limit that has been reached, and of how to
                      raise it.
                    type: string
                required:
                - reason
                - message
              workers:
                description: The number of workers in the pool that runs this TaskType, by state.
                type: object
                properties:
                  ready:
                    description: The number of workers that accept attempts.
                    type: integer
                  starting:
                    description: The number of workers that are not ready yet.
                    type: integer
                  draining:
                    description: The number of workers that accept no new attempts and will be removed when their
                      current attempts end.
                    type: integer
                required:
                - ready
                - starting
                - draining
              recentStarts:
                description: The recent attempt starts that count towards `rateLimit`. They are stored here so that
                  the limit still holds when another operator replica takes over the queue.
                type: array
                items:
                  type: object
                  properties:
                    at:
                      description: The latest time at which any of the attempts in this entry started.
                      type: string
                      format: date-time
                    count:
                      description: The number of attempts in this entry.
                      type: integer
                  required:
                  - at
                  - count
            default:
              observedGeneration: -1
            x-kubernetes-map-type: atomic
