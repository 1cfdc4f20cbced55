# Made by `make generate` from the models in operator/treadle/api. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: tasks.treadle.dev
spec:
  group: treadle.dev
  scope: Namespaced
  names:
    kind: Task
    listKind: TaskList
    plural: tasks
    singular: task
    shortNames:
    - ttask
    categories:
    - treadle
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Type
      type: string
      jsonPath: .spec.taskType
    - name: Phase
      type: string
      jsonPath: .status.phase
    - name: Attempts
      type: integer
      jsonPath: .status.attempts
    - name: Next run
      type: string
      jsonPath: .status.runAt
    - name: Reason
      type: string
      jsonPath: .status.reason
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.message
      priority: 1
    selectableFields:
    - jsonPath: .spec.taskType
    - jsonPath: .status.phase
    - jsonPath: .status.reason
    - jsonPath: .spec.objectRef.kind
    - jsonPath: .spec.objectRef.name
    - jsonPath: .status.offer.taskType
    - jsonPath: .status.claim.taskType
    schema:
      openAPIV3Schema:
        description: One piece of background work, which Treadle runs as its TaskType says.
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
            description: The work to run, and when to run it. A Task cannot choose the image, the command or any
              other part of its pod. Those come from its TaskType.
            type: object
            properties:
              taskType:
                description: The name of the TaskType that defines how to run the work. The TaskType must be in
                  the same namespace. If it does not exist yet, the Task waits for it.
                type: string
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
              params:
                description: The input of the work. It is passed exactly as written, and must be at most 64 KiB
                  as JSON.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              paramsFrom:
                description: Additional params that are computed when the Task is due. Each value is a CEL expression.
                  A key that contains dots, such as `customer.id`, sets a nested param.
                type: object
                additionalProperties:
                  type: string
                  maxLength: 2048
                  minLength: 1
                maxProperties: 64
              stages:
                description: The steps of a workflow, which run one after another. Cannot be used together with
                  `taskType`. There can be at most 100 stages, with a total size of at most 128 KiB.
                type: array
                items:
                  type: object
                  properties:
                    name:
                      description: The name of the stage. Expressions in later stages can read its result as `stages.<name>`.
                      type: string
                      maxLength: 63
                      pattern: ^[A-Za-z0-9]([-A-Za-z0-9_]*[A-Za-z0-9])?$
                    when:
                      description: A CEL expression that decides whether the stage runs. If it is false, the stage
                        is skipped and its result is null.
                      type: string
                      maxLength: 2048
                      minLength: 1
                    taskType:
                      description: The name of the TaskType that runs the work of this stage.
                      type: string
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    taskTypeFrom:
                      description: A CEL expression that returns the name of the TaskType that runs the work of
                        this stage.
                      type: string
                      maxLength: 2048
                      minLength: 1
                    params:
                      description: The input of the stage's work. The stage does not inherit the Task's own params;
                        use `paramsFrom` to pass them on.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    paramsFrom:
                      description: Additional params that are computed when the stage starts. Each value is a CEL
                        expression. A key that contains dots, such as `customer.id`, sets a nested param.
                      type: object
                      additionalProperties:
                        type: string
                        maxLength: 2048
                        minLength: 1
                      maxProperties: 64
                    timeout:
                      description: The maximum running time of one attempt of this stage. Defaults to the TaskType's
                        `timeout`.
                      type: string
                      maxLength: 32
                      x-kubernetes-validations:
                      - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                        rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
                      - message: must be longer than zero
                        rule: self.matches('[1-9]')
                    forEach:
                      description: Runs the stage's work once for each item in a range or a list. The TaskType must
                        use the `Pool` runner.
                      type: object
                      properties:
                        count:
                          description: The number of items, at most 10 million. The items are the integers from
                            0 to `count` - 1. Set either `count` or `items`.
                          type: integer
                          maximum: 10000000
                          minimum: 0
                        items:
                          description: A CEL expression that returns the list of items. The list must be at most
                            256 KiB as JSON. Set either `count` or `items`.
                          type: string
                          maxLength: 2048
                          minLength: 1
                        maxFailed:
                          description: The number of items that may fail. If more items fail, the work fails. Defaults
                            to 0.
                          type: integer
                          minimum: 0
                      x-kubernetes-validations:
                      - message: give exactly one of count and items
                        rule: has(self.count) != has(self.items)
                    sleep:
                      description: Makes the stage wait for this long instead of running work.
                      type: string
                      maxLength: 32
                      x-kubernetes-validations:
                      - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                        rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
                    waitForMessage:
                      description: Makes the stage wait for a message instead of running work. Send the message
                        with `treadle send`, or set the annotation `message.treadle.dev/<stage name>` on the Task.
                        The message must be JSON, and becomes the stage's result.
                      type: object
                      properties:
                        timeout:
                          description: How long to wait for the message. The run fails if no message arrives in
                            this time. By default there is no limit.
                          type: string
                          maxLength: 32
                          x-kubernetes-validations:
                          - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                            rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
                          - message: must be longer than zero
                            rule: self.matches('[1-9]')
                  required:
                  - name
                  x-kubernetes-validations:
                  - message: give exactly one of taskType, taskTypeFrom, sleep and waitForMessage
                    rule: '[has(self.taskType), has(self.taskTypeFrom), has(self.sleep), has(self.waitForMessage)].exists_one(x,
                      x)'
                  - message: params, paramsFrom, timeout and forEach require taskType or taskTypeFrom
                    rule: '!(has(self.sleep) || has(self.waitForMessage)) || !(has(self.params) || has(self.paramsFrom)
                      || has(self.timeout) || has(self.forEach))'
                maxItems: 100
                minItems: 1
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              restartFrom:
                description: The stage at which a retry starts. `Current` (the default) repeats the stage that failed,
                  and `First` starts again from the first stage.
                type: string
                enum:
                - Current
                - First
              forEach:
                description: Runs the work once for each item in a range or a list. The TaskType must use the `Pool`
                  runner. The results of individual items are not stored.
                type: object
                properties:
                  count:
                    description: The number of items, at most 10 million. The items are the integers from 0 to `count`
                      - 1. Set either `count` or `items`.
                    type: integer
                    maximum: 10000000
                    minimum: 0
                  items:
                    description: A CEL expression that returns the list of items. The list must be at most 256 KiB
                      as JSON. Set either `count` or `items`.
                    type: string
                    maxLength: 2048
                    minLength: 1
                  maxFailed:
                    description: The number of items that may fail. If more items fail, the work fails. Defaults
                      to 0.
                    type: integer
                    minimum: 0
                x-kubernetes-validations:
                - message: give exactly one of count and items
                  rule: has(self.count) != has(self.items)
              dependsOn:
                description: 'The Tasks that must finish before this Task starts. A Task that has `dependsOn` but
                  neither `taskType` nor `stages` is a join: it runs no work, and succeeds when its dependencies
                  are met.'
                type: array
                items:
                  type: object
                  properties:
                    name:
                      description: The name of a Task in the same namespace to wait for. It does not need to exist
                        yet. Set either `name` or `selector`.
                      type: string
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    selector:
                      description: A label selector for the Tasks to wait for. The Task waits for every other Task
                        in its namespace that matches. Requires `count`.
                      type: object
                      properties:
                        matchLabels:
                          description: The labels that a Task must have, with exactly these values.
                          type: object
                          additionalProperties:
                            type: string
                        matchExpressions:
                          description: A list of label requirements. A Task must meet all of them.
                          type: array
                          items:
                            type: object
                            properties:
                              key:
                                description: The label key that the requirement applies to.
                                type: string
                              operator:
                                description: 'The relationship of the label to `values`: `In`, `NotIn`, `Exists`
                                  or `DoesNotExist`.'
                                type: string
                                enum:
                                - In
                                - NotIn
                                - Exists
                                - DoesNotExist
                              values:
                                description: The label values to compare with. Required for `In` and `NotIn`, and
                                  not allowed for the other operators.
                                type: array
                                items:
                                  type: string
                            required:
                            - key
                            - operator
                    count:
                      description: The minimum number of Tasks that must match `selector`.
                      type: integer
                      maximum: 1000000
                      minimum: 0
                    require:
                      description: The outcome that the dependency must have. With `Succeeded` (the default), this
                        Task is cancelled if the dependency fails. With `Finished`, any outcome is accepted.
                      type: string
                      enum:
                      - Succeeded
                      - Finished
                    optional:
                      description: If true, a dependency that does not exist counts as met. Otherwise the Task waits
                        for it to be created.
                      type: boolean
                  x-kubernetes-validations:
                  - message: give either name, or selector with count
                    rule: has(self.name) != has(self.selector) && has(self.selector) == has(self.count)
                maxItems: 10000
              batch:
                description: Makes this Task a member of a batch. No member of a batch starts until all of its members
                  exist.
                type: object
                properties:
                  name:
                    description: The name of the batch. All members must use the same name, and no other batch may
                      use it while they exist.
                    type: string
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  size:
                    description: The number of Tasks in the batch.
                    type: integer
                    maximum: 10000
                    minimum: 1
                required:
                - name
                - size
              initialState:
                description: The state that the first run of the Task receives. Defaults to `{}`.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              runAt:
                description: The earliest time at which the Task starts, according to the API server's clock. A
                  run that is requested with `treadle run-now` or by a trigger does not wait for this time. By default
                  the Task is due immediately.
                type: string
                format: date-time
              startBy:
                description: The latest time at which an attempt may start. An attempt that is already running continues.
                type: string
                format: date-time
              finishBy:
                description: The time by which the Task must finish. An attempt that is still running at this time
                  is stopped.
                type: string
                format: date-time
              schedule:
                description: Makes the Task recurring, and defines when it runs. A Task without a schedule is a
                  one-shot Task.
                type: object
                properties:
                  interval:
                    description: Runs the Task at this interval, starting at `spec.runAt` or, if that is not set,
                      immediately. Must be at least `1s`.
                    type: string
                    maxLength: 32
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                      rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
                    - message: must be longer than zero
                      rule: self.matches('[1-9]')
                  cron:
                    description: Runs the Task on a cron schedule. Accepts the standard five fields, a macro such
                      as `@daily`, or the six or seven fields of Quartz.
                    type: string
                    maxLength: 512
                  rrule:
                    description: Runs the Task according to an RFC 5545 recurrence rule. The rule may include `DTSTART`
                      and `EXDATE` lines.
                    type: string
                    maxLength: 2048
                  onDemand:
                    description: If true, the Task runs only when you request a run with `treadle run-now` or another
                      Task triggers it.
                    type: boolean
                    enum:
                    - true
                  timeZone:
                    description: The IANA time zone in which `cron` or `rrule` is interpreted, such as `Europe/Paris`.
                      Defaults to `UTC`.
                    type: string
                    maxLength: 64
                  onClockChange:
                    description: What to do when a clock change skips or repeats a fixed time of day. `Once` (the
                      default) runs once in either case. `Skip` does not run at a time that was skipped. `Both`
                      runs twice at a time that is repeated.
                    type: string
                    enum:
                    - Once
                    - Skip
                    - Both
                  misfire:
                    description: What to do about scheduled times (slots) that were missed. `RunOnce` (the default)
                      runs once for all of them. `Skip` does not run them. `CatchUp` runs each of them, up to `catchUpLimit`.
                    type: string
                    enum:
                    - RunOnce
                    - Skip
                    - CatchUp
                  catchUpLimit:
                    description: 'With `misfire: CatchUp`, the maximum number of missed slots to run. The most recent
                      slots are the ones that run. Defaults to 100.'
                    type: integer
                    maximum: 500
                    minimum: 1
                  tolerance:
                    description: 'With `misfire: Skip`, how late a run may start before its slot counts as missed.
                      The effective value is at least `1s`, and at most half the time to the next slot. Defaults
                      to `10s`.'
                    type: string
                    maxLength: 32
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                      rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
                  jitter:
                    description: The maximum delay to add to each run, so that Tasks with the same schedule do not
                      all start together. Each run gets a different delay, and is never delayed past the next scheduled
                      time.
                    type: string
                    maxLength: 32
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                      rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
                x-kubernetes-validations:
                - message: give exactly one of interval, cron, rrule and onDemand
                  rule: '[has(self.interval), has(self.cron), has(self.rrule), has(self.onDemand)].exists_one(x,
                    x)'
                - fieldPath: .interval
                  message: interval must be at least 1s
                  rule: '!has(self.interval) || !self.interval.matches(''^([0-9]{1,3}ms|0[.][0-9]+s)$'')'
              triggers:
                description: The names of the Tasks to run after each successful run of this Task. A Task that is
                  already due, running or suspended is not triggered.
                type: array
                items:
                  type: string
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                maxItems: 32
              cost:
                description: 'The share of the queue''s capacity that each attempt uses: `Tiny` (1), `Normal` (2),
                  `Large` (4), `ExtraLarge` (10) or an integer. Defaults to the TaskType''s `cost`.'
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be Tiny, Normal, Large, ExtraLarge or an integer from 1 to 10000
                  rule: 'type(self) == int ? self >= 1 && self <= 10000 : self in [''Tiny'', ''Normal'', ''Large'',
                    ''ExtraLarge'']'
              priority:
                description: 'The priority of the Task in its queue, where higher values start first: `Low` (1),
                  `LongRunning` (40), `Normal` (50), `High` (100) or an integer. Defaults to the TaskType''s `priority`.'
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be Low, LongRunning, Normal, High or an integer from 0 to 1000000
                  rule: 'type(self) == int ? self >= 0 && self <= 1000000 : self in [''Low'', ''LongRunning'', ''Normal'',
                    ''High'']'
              timeout:
                description: The maximum running time of one attempt. Defaults to the TaskType's `timeout`. In a
                  Task with `stages`, it limits the entire run instead, and has no default.
                type: string
                maxLength: 32
                x-kubernetes-validations:
                - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                  rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
                - message: must be longer than zero
                  rule: self.matches('[1-9]')
              maxAttempts:
                description: The maximum number of attempts in one run. Defaults to the TaskType's `maxAttempts`.
                type: integer
                maximum: 1000000
                minimum: 1
              onWorkerLoss:
                description: 'What to do when the pod or the node of a running attempt is lost: `Restart`, `Reschedule`,
                  `Suspend` or `Close`. Defaults to the TaskType''s `onWorkerLoss`, whose description explains the
                  values.'
                type: string
                enum:
                - Restart
                - Reschedule
                - Suspend
                - Close
              suspend:
                description: If true, any running attempt is stopped and no new attempt starts. The stopped attempt
                  does not count towards `maxAttempts`. Set this to false to resume the Task.
                type: boolean
              cancel:
                description: If true, any running attempt is stopped and the Task is cancelled. Cancellation cannot
                  be undone.
                type: boolean
              rerun:
                description: Whether a finished one-shot Task runs again when its `taskType`, `params`, `paramsFrom`,
                  `stages` or `forEach` changes. One of `OnChange` (the default) and `Never`.
                type: string
                enum:
                - OnChange
                - Never
              ttlAfterFinished:
                description: How long to keep the Task after it finishes, before Treadle deletes it. Do not set
                  this on a Task that a GitOps tool manages, because the tool would recreate the Task and it would
                  run again.
                type: string
                maxLength: 32
                x-kubernetes-validations:
                - message: must be a duration such as 500ms, 90s, 1h30m or 7d
                  rule: self.matches('^(?:([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d))+$')
              scopes:
                description: Free-form names of the things that the Task belongs to, such as a tenant or a feature.
                type: array
                items:
                  type: string
                  maxLength: 253
                  minLength: 1
                maxItems: 32
              objectRef:
                description: The object that the Task works on. You can list Tasks by this object, for example with
                  `--field-selector spec.objectRef.name=invoice-17`.
                type: object
                properties:
                  apiVersion:
                    description: The API version of the referenced object, if it is a Kubernetes resource.
                    type: string
                    maxLength: 253
                    minLength: 1
                  kind:
                    description: The kind of the referenced object, such as `Invoice` or `ConfigMap`.
                    type: string
                    maxLength: 253
                    minLength: 1
                  namespace:
                    description: The namespace of the referenced object, if it has one.
                    type: string
                    maxLength: 253
                    minLength: 1
                  name:
                    description: The name or ID of the referenced object.
                    type: string
                    maxLength: 253
                    minLength: 1
                  uid:
                    description: The UID of the referenced object, if it has one.
                    type: string
                    maxLength: 253
                    minLength: 1
                required:
                - name
            x-kubernetes-validations:
            - fieldPath: .startBy
              message: must not be before runAt
              rule: '!(has(self.runAt) && has(self.startBy)) || self.runAt <= self.startBy'
            - fieldPath: .finishBy
              message: must not be before runAt
              rule: '!(has(self.runAt) && has(self.finishBy)) || self.runAt <= self.finishBy'
            - fieldPath: .taskType
              message: set taskType or stages, or set only dependsOn for a Task that just waits for other Tasks
              reason: FieldValueRequired
              rule: has(self.taskType) || has(self.stages) || has(self.dependsOn)
            - fieldPath: .stages
              message: cannot be used together with taskType; set only one of them
              rule: '!(has(self.taskType) && has(self.stages))'
            - fieldPath: .forEach
              message: requires taskType; in a Task with stages, set forEach on a stage instead
              rule: '!has(self.forEach) || has(self.taskType)'
          status:
            description: The observed state of the Task. It is written by Treadle, and you should not edit it.
            type: object
            properties:
              observedGeneration:
                description: The `metadata.generation` of the Task that this status is based on. It is -1 until
                  the operator first writes the status.
                type: integer
              phase:
                description: 'Where the Task is in its lifecycle: `Pending` (due, and waiting for capacity), `Scheduled`
                  (waiting for a time), `Blocked` (waiting for a fix or a dependency), `Running`, `Waiting` (in
                  a stage that sleeps or waits for a message), `Suspended`, `Succeeded`, `Failed` or `Cancelled`.'
                type: string
                enum:
                - Pending
                - Scheduled
                - Blocked
                - Running
                - Waiting
                - Suspended
                - Succeeded
                - Failed
                - Cancelled
              reason:
                description: A machine-readable, CamelCase reason why the Task is in its current phase.
                type: string
              message:
                description: A human-readable explanation of why the Task is in its current phase, and of what you
                  can do about it.
                type: string
              conditions:
                description: The conditions of the Task. `Succeeded` is true after the Task succeeds. `Stalled`
                  is true after it fails or is cancelled. `Ready` is true after it succeeds or, for a recurring
                  Task, once it is scheduled.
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
              runAt:
                description: The time at which the Task is next due.
                type: string
                format: date-time
              runId:
                description: The ID of the current or most recent run. The same ID appears in logs, pod labels and
                  Events.
                type: string
              attempts:
                description: The number of attempts that the current run has used. An attempt is counted when its
                  work succeeds, fails or times out.
                type: integer
              claim:
                description: The attempt that is currently starting or running.
                type: object
                properties:
                  epoch:
                    description: The ownership term of the replica that manages the attempt's queue. The number
                      increases whenever the queue gets a new owner.
                    type: integer
                  runner:
                    description: 'The runner of the attempt: `Job`, `Pool` or `External`.'
                    type: string
                    enum:
                    - Job
                    - Pool
                    - External
                  taskType:
                    description: The name of the TaskType whose limits the attempt counts towards.
                    type: string
                  revision:
                    description: Identifies the versions of the Task and its TaskType at the time when the attempt
                      was admitted.
                    type: string
                  queue:
                    description: The name of the queue whose capacity the attempt uses.
                    type: string
                  cost:
                    description: The share of the queue's capacity that the attempt uses.
                    type: integer
                  timeout:
                    description: The maximum running time of the attempt.
                    type: string
                    maxLength: 32
                  maxAttempts:
                    description: The maximum number of attempts in the run. This copy is used if the TaskType no
                      longer exists when the attempt ends.
                    type: integer
                  onWorkerLoss:
                    description: What to do if the pod, node or worker of the attempt is lost.
                    type: string
                    enum:
                    - Restart
                    - Reschedule
                    - Suspend
                    - Close
                  state:
                    description: The state that the attempt receives, if it differs from `status.state`. This is
                      either the initial state or a migrated state.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  stateVersion:
                    description: The version, in the TaskType's `stateSchemas`, of the state that the attempt receives.
                    type: integer
                  owner:
                    description: The name of the operator replica that manages the attempt, or of the external worker
                      that claimed it.
                    type: string
                  token:
                    description: A value that is unique to this attempt. An outcome is recorded only if it carries
                      the Task's latest token.
                    type: string
                  startedAt:
                    description: The time at which the attempt was claimed.
                    type: string
                    format: date-time
                  deadline:
                    description: The time at which Treadle gives up on the attempt. It is based on `startTimeout`
                      until the work starts, and on `timeout` after that. For an external worker, it is the time
                      at which the claim expires.
                    type: string
                    format: date-time
                  runningSince:
                    description: The time at which the work started running.
                    type: string
                    format: date-time
                  job:
                    description: The name of the attempt's Job, once the Job has been created.
                    type: string
                  worker:
                    description: The name of the pool's worker pod that runs the attempt.
                    type: string
                  forEach:
                    description: True if the claim covers all the items of a `forEach`. In that case `cost`, `timeout`
                      and `maxAttempts` apply to each item.
                    type: boolean
                  workers:
                    description: The names of the worker pods that may be running items of a `forEach`. They are
                      recorded only if `onWorkerLoss` is not `Restart`, so that the loss of any of them is detected.
                    type: array
                    items:
                      type: string
                  returned:
                    description: The outcome that an external worker has returned. It is kept here until the operator
                      has recorded it.
                    type: object
                    properties:
                      report:
                        description: The outcome of the attempt, in the format of a result file. If it is not set,
                          the external worker abandoned the attempt.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                  ratePaid:
                    description: True if this external attempt has been counted towards the TaskType's `rateLimit`.
                    type: boolean
                required:
                - epoch
                - taskType
                - revision
                - queue
                - cost
                - timeout
                - maxAttempts
                - onWorkerLoss
                - owner
                - token
                - startedAt
                - deadline
              offer:
                description: The attempt that is offered to external workers. It is set until a worker claims the
                  attempt or the offer is withdrawn.
                type: object
                properties:
                  epoch:
                    description: The ownership term of the replica that manages the attempt's queue. The number
                      increases whenever the queue gets a new owner.
                    type: integer
                  runner:
                    description: 'The runner of the attempt: `Job`, `Pool` or `External`.'
                    type: string
                    enum:
                    - Job
                    - Pool
                    - External
                  taskType:
                    description: The name of the TaskType whose limits the attempt counts towards.
                    type: string
                  revision:
                    description: Identifies the versions of the Task and its TaskType at the time when the attempt
                      was admitted.
                    type: string
                  queue:
                    description: The name of the queue whose capacity the attempt uses.
                    type: string
                  cost:
                    description: The share of the queue's capacity that the attempt uses.
                    type: integer
                  timeout:
                    description: The maximum running time of the attempt.
                    type: string
                    maxLength: 32
                  maxAttempts:
                    description: The maximum number of attempts in the run. This copy is used if the TaskType no
                      longer exists when the attempt ends.
                    type: integer
                  onWorkerLoss:
                    description: What to do if the pod, node or worker of the attempt is lost.
                    type: string
                    enum:
                    - Restart
                    - Reschedule
                    - Suspend
                    - Close
                  state:
                    description: The state that the attempt receives, if it differs from `status.state`. This is
                      either the initial state or a migrated state.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  stateVersion:
                    description: The version, in the TaskType's `stateSchemas`, of the state that the attempt receives.
                    type: integer
                  offeredAt:
                    description: The time at which the attempt was offered to external workers.
                    type: string
                    format: date-time
                  priority:
                    description: The priority of the Task. External workers claim offers with a higher priority
                      first.
                    type: integer
                required:
                - epoch
                - taskType
                - revision
                - queue
                - cost
                - timeout
                - maxAttempts
                - onWorkerLoss
                - offeredAt
                - priority
              revoked:
                description: An attempt that was told to stop, but whose end another replica could not observe.
                  It is treated as running until its deadline passes or its external worker returns it.
                type: object
                properties:
                  epoch:
                    description: The ownership term of the replica that manages the attempt's queue. The number
                      increases whenever the queue gets a new owner.
                    type: integer
                  runner:
                    description: 'The runner of the attempt: `Job`, `Pool` or `External`.'
                    type: string
                    enum:
                    - Job
                    - Pool
                    - External
                  taskType:
                    description: The name of the TaskType whose limits the attempt counts towards.
                    type: string
                  revision:
                    description: Identifies the versions of the Task and its TaskType at the time when the attempt
                      was admitted.
                    type: string
                  queue:
                    description: The name of the queue whose capacity the attempt uses.
                    type: string
                  cost:
                    description: The share of the queue's capacity that the attempt uses.
                    type: integer
                  timeout:
                    description: The maximum running time of the attempt.
                    type: string
                    maxLength: 32
                  maxAttempts:
                    description: The maximum number of attempts in the run. This copy is used if the TaskType no
                      longer exists when the attempt ends.
                    type: integer
                  onWorkerLoss:
                    description: What to do if the pod, node or worker of the attempt is lost.
                    type: string
                    enum:
                    - Restart
                    - Reschedule
                    - Suspend
                    - Close
                  state:
                    description: The state that the attempt receives, if it differs from `status.state`. This is
                      either the initial state or a migrated state.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  stateVersion:
                    description: The version, in the TaskType's `stateSchemas`, of the state that the attempt receives.
                    type: integer
                  owner:
                    description: The name of the operator replica that manages the attempt, or of the external worker
                      that claimed it.
                    type: string
                  token:
                    description: A value that is unique to this attempt. An outcome is recorded only if it carries
                      the Task's latest token.
                    type: string
                  startedAt:
                    description: The time at which the attempt was claimed.
                    type: string
                    format: date-time
                  deadline:
                    description: The time at which Treadle gives up on the attempt. It is based on `startTimeout`
                      until the work starts, and on `timeout` after that. For an external worker, it is the time
                      at which the claim expires.
                    type: string
                    format: date-time
                  runningSince:
                    description: The time at which the work started running.
                    type: string
                    format: date-time
                  job:
                    description: The name of the attempt's Job, once the Job has been created.
                    type: string
                  worker:
                    description: The name of the pool's worker pod that runs the attempt.
                    type: string
                  forEach:
                    description: True if the claim covers all the items of a `forEach`. In that case `cost`, `timeout`
                      and `maxAttempts` apply to each item.
                    type: boolean
                  workers:
                    description: The names of the worker pods that may be running items of a `forEach`. They are
                      recorded only if `onWorkerLoss` is not `Restart`, so that the loss of any of them is detected.
                    type: array
                    items:
                      type: string
                  returned:
                    description: The outcome that an external worker has returned. It is kept here until the operator
                      has recorded it.
                    type: object
                    properties:
                      report:
                        description: The outcome of the attempt, in the format of a result file. If it is not set,
                          the external worker abandoned the attempt.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                  ratePaid:
                    description: True if this external attempt has been counted towards the TaskType's `rateLimit`.
                    type: boolean
                required:
                - epoch
                - taskType
                - revision
                - queue
                - cost
                - timeout
                - maxAttempts
                - onWorkerLoss
                - owner
                - token
                - startedAt
                - deadline
              progress:
                description: The most recent progress report of the latest attempt.
                type: object
                properties:
                  done:
                    description: The amount of work that is done, in a unit that the work chooses.
                    type: number
                  total:
                    description: The total amount of work, in the same unit as `done`.
                    type: number
                  message:
                    description: A human-readable description of what the work is doing.
                    type: string
              progressAt:
                description: The time at which `status.progress` last changed.
                type: string
                format: date-time
              result:
                description: The result of the current or most recent run.
                x-kubernetes-preserve-unknown-fields: true
              error:
                description: The error with which the latest attempt failed.
                type: string
              exitCode:
                description: The exit code of the latest attempt, if that attempt ended with the exit of a process.
                type: integer
              stages:
                description: The status of each stage of the current or most recent run.
                type: array
                items:
                  type: object
                  properties:
                    name:
                      description: The name of the stage.
                      type: string
                    phase:
                      description: The phase of the stage. It is one of the phases of a Task, or `Skipped`.
                      type: string
                    taskType:
                      description: The name of the TaskType that runs the work of the stage.
                      type: string
                    attempts:
                      description: The number of attempts that the stage has used.
                      type: integer
                    failures:
                      description: The number of failed attempts of the stage. These count towards `maxAttempts`.
                      type: integer
                    startedAt:
                      description: The time at which the run reached the stage.
                      type: string
                      format: date-time
                    finishedAt:
                      description: The time at which the stage ended.
                      type: string
                      format: date-time
                    result:
                      description: The result of the stage.
                      x-kubernetes-preserve-unknown-fields: true
                  required:
                  - name
              plan:
                description: A copy of the stages and params that the current run started with, and its position
                  among the stages. Edits to the spec do not affect a run that has started.
                type: object
                properties:
                  stages:
                    description: A copy of `spec.stages` from the start of the run.
                    type: array
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                  params:
                    description: The params of the Task at the start of the run, including those from `paramsFrom`.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  current:
                    description: The zero-based index of the current stage.
                    type: integer
                  generation:
                    description: The `metadata.generation` of the Task from which the stages were copied.
                    type: integer
                  workHash:
                    description: A hash of the spec fields that defined the work when the stages were copied.
                    type: string
                  state:
                    description: The state that the stages have returned so far. It becomes `status.state` when
                      the run succeeds.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  stateVersion:
                    description: The version of `plan.state` in the TaskType's `stateSchemas`.
                    type: integer
                  asked:
                    description: The `runAt`, `schedule`, `suspend` and `delete` requests in the results of the
                      stages. They take effect after the run.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                required:
                - stages
                - generation
                - workHash
              messages:
                description: The most recent message that each stage consumed, by stage name.
                type: object
                additionalProperties:
                  type: object
                  properties:
                    digest:
                      description: A hash of the message and its ID.
                      type: string
                    runId:
                      description: The ID of the run that consumed the message.
                      type: string
                  required:
                  - digest
                  - runId
              dependencies:
                description: The outcomes of the Tasks in `spec.dependsOn` at the time when the dependencies were
                  met.
                type: object
                properties:
                  total:
                    description: The number of Tasks that this Task depended on, by name or by selector.
                    type: integer
                  succeeded:
                    description: The number of dependencies that succeeded.
                    type: integer
                  failed:
                    description: The number of dependencies that failed or were cancelled.
                    type: integer
                  incomplete:
                    description: True if some dependencies were left out of `tasks`, which is limited to 256 KiB.
                    type: boolean
                  tasks:
                    description: The `phase`, `result` and `error` of each dependency, by Task name. This field
                      is cleared when the run ends.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
              inputs:
                description: The values that the CEL expressions of the Task, or of its current stage, evaluated
                  to.
                type: object
                properties:
                  params:
                    description: The params that the work receives, including those from `paramsFrom`.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  items:
                    description: The list that `forEach.items` evaluated to.
                    x-kubernetes-preserve-unknown-fields: true
                  maxFailed:
                    description: A copy of `forEach.maxFailed`. It is set only if the work uses `forEach`.
                    type: integer
                  taskType:
                    description: The name of the TaskType that the inputs were evaluated for.
                    type: string
                  revision:
                    description: Identifies the versions of the Task and its TaskType that the inputs were evaluated
                      from.
                    type: string
                  workHash:
                    description: A hash of the spec fields that defined the work when the inputs were evaluated.
                    type: string
                required:
                - params
                - taskType
                - revision
                - workHash
              items:
                description: The progress of `forEach` through its items.
                type: object
                properties:
                  total:
                    description: The total number of items.
                    type: integer
                  succeeded:
                    description: The number of items that have succeeded.
                    type: integer
                  failed:
                    description: The number of items that have failed and will not be retried.
                    type: integer
                  failures:
                    description: The first ten items that failed, with their errors.
                    type: array
                    items:
                      type: object
                      properties:
                        index:
                          description: The zero-based index of the item that failed.
                          type: integer
                        error:
                          description: The last error of the item, truncated if it is long.
                          type: string
                      required:
                      - index
                      - error
                  todo:
                    description: 'The ranges of unfinished items. Each range is a list of four integers: the first
                      index, the index after the last, the number of attempts used, and the time of the next attempt
                      in milliseconds since the Unix epoch.'
                    type: array
                    items:
                      type: array
                      items:
                        type: integer
                  chunkSize:
                    description: The number of items that are sent to a worker at a time.
                    type: integer
                  lostWorkers:
                    description: The workers that were lost while they ran items, since the last time that an item
                      succeeded.
                    type: array
                    items:
                      type: string
                  checkpointAt:
                    description: The time at which the progress of the items was last saved.
                    type: string
                    format: date-time
                required:
                - total
              state:
                description: The state that the most recent successful run stored for the next run.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              stateVersion:
                description: The version of `status.state` in the TaskType's `stateSchemas`.
                type: integer
              schedule:
                description: The position of a recurring Task in its schedule.
                type: object
                properties:
                  nextSlot:
                    description: The earliest scheduled time (slot) that has been neither run nor skipped.
                    type: string
                    format: date-time
                  anchor:
                    description: The time from which an `interval`, or an `rrule` without `DTSTART`, is counted.
                    type: string
                    format: date-time
                  specDigest:
                    description: A hash of `spec.schedule`, which is used to detect edits.
                    type: string
                  fromResult:
                    description: The schedule that the result of a run requested. It replaces `spec.schedule` until
                      that field is edited.
                    type: object
                    properties:
                      interval:
                        description: Runs the Task at this interval, starting at `spec.runAt` or, if that is not
                          set, immediately. Must be at least `1s`.
                        type: string
                        maxLength: 32
                      cron:
                        description: Runs the Task on a cron schedule. Accepts the standard five fields, a macro
                          such as `@daily`, or the six or seven fields of Quartz.
                        type: string
                        maxLength: 512
                      rrule:
                        description: Runs the Task according to an RFC 5545 recurrence rule. The rule may include
                          `DTSTART` and `EXDATE` lines.
                        type: string
                        maxLength: 2048
                      onDemand:
                        description: If true, the Task runs only when you request a run with `treadle run-now` or
                          another Task triggers it.
                        type: boolean
                        enum:
                        - true
                      timeZone:
                        description: The IANA time zone in which `cron` or `rrule` is interpreted, such as `Europe/Paris`.
                          Defaults to `UTC`.
                        type: string
                        maxLength: 64
                      onClockChange:
                        description: What to do when a clock change skips or repeats a fixed time of day. `Once`
                          (the default) runs once in either case. `Skip` does not run at a time that was skipped.
                          `Both` runs twice at a time that is repeated.
                        type: string
                        enum:
                        - Once
                        - Skip
                        - Both
                      misfire:
                        description: What to do about scheduled times (slots) that were missed. `RunOnce` (the default)
                          runs once for all of them. `Skip` does not run them. `CatchUp` runs each of them, up to
                          `catchUpLimit`.
                        type: string
                        enum:
                        - RunOnce
                        - Skip
                        - CatchUp
                      catchUpLimit:
                        description: 'With `misfire: CatchUp`, the maximum number of missed slots to run. The most
                          recent slots are the ones that run. Defaults to 100.'
                        type: integer
                        maximum: 500
                        minimum: 1
                      tolerance:
                        description: 'With `misfire: Skip`, how late a run may start before its slot counts as missed.
                          The effective value is at least `1s`, and at most half the time to the next slot. Defaults
                          to `10s`.'
                        type: string
                        maxLength: 32
                      jitter:
                        description: The maximum delay to add to each run, so that Tasks with the same schedule
                          do not all start together. Each run gets a different delay, and is never delayed past
                          the next scheduled time.
                        type: string
                        maxLength: 32
                required:
                - anchor
                - specDigest
              skippedSlots:
                description: The number of scheduled times (slots) that passed without a run of their own.
                type: integer
              scheduledAt:
                description: The time at which the current run first became due. For a recurring Task, this is the
                  scheduled time of the run.
                type: string
                format: date-time
              startedAt:
                description: The time at which the first attempt of the current run was claimed.
                type: string
                format: date-time
              finishedAt:
                description: The time at which the current run ended.
                type: string
                format: date-time
              lastJob:
                description: The name of the Job of the latest counted attempt. The Job is kept for a while so that
                  you can read its logs.
                type: string
              notBefore:
                description: The time that the result of the previous run requested for this run.
                type: string
                format: date-time
              runRequested:
                description: True if the `treadle.dev/run-now` annotation or a trigger has requested another run.
                type: boolean
              onRequest:
                description: True if the current run was requested by `treadle.dev/run-now` or a trigger. Such a
                  run does not wait for `spec.runAt`.
                type: boolean
              pendingTriggers:
                description: The names of the Tasks in `spec.triggers` that the most recent successful run has not
                  triggered yet.
                type: array
                items:
                  type: string
              triggeredBy:
                description: The IDs of the most recent runs that triggered this Task. They are recorded so that
                  no run triggers it twice.
                type: array
                items:
                  type: string
              closed:
                description: True if a recurring Task has stopped following its schedule. It starts again when it
                  is edited or a run is requested.
                type: boolean
              deleteRequested:
                description: True if the result of the run requested that the Task be deleted.
                type: boolean
              retry:
                description: When the next attempt may start, and why the previous one ended. It is set between
                  attempts.
                type: object
                properties:
                  at:
                    description: The earliest time at which the next attempt may start.
                    type: string
                    format: date-time
                  cause:
                    description: The reason why the previous attempt ended.
                    type: object
                    properties:
                      reason:
                        description: A machine-readable, CamelCase reason.
                        type: string
                      message:
                        description: A human-readable explanation of the reason.
                        type: string
                    required:
                    - reason
                    - message
                  revision:
                    description: Identifies the versions of the Task and its TaskType with which an attempt failed
                      to start. If either of them changes, the Task is retried immediately.
                    type: string
                  refused:
                    description: True if the API server rejected the Job of the previous attempt.
                    type: boolean
                required:
                - at
                - cause
              hold:
                description: The reason why Treadle, rather than `spec.suspend`, has suspended the Task. It is cleared
                  when you run `treadle resume`.
                type: object
                properties:
                  reason:
                    description: A machine-readable, CamelCase reason.
                    type: string
                  message:
                    description: A human-readable explanation of the reason.
                    type: string
                required:
                - reason
                - message
              lostWorkers:
                description: The number of attempts in the current run whose pod or node was lost.
                type: integer
              failedStarts:
                description: The number of consecutive attempts that could not start.
                type: integer
              grownCost:
                description: The increased cost that the current run uses after an attempt ran out of memory.
                type: integer
              workHash:
                description: A hash of the spec fields that defined the work when it last started. It is used to
                  detect edits.
                type: string
              lastResume:
                description: The most recent value of the `treadle.dev/resume` annotation that the operator has
                  handled.
                type: string
              lastReset:
                description: The most recent value of the `treadle.dev/reset` annotation that the operator has handled.
                type: string
              lastRunNow:
                description: The most recent value of the `treadle.dev/run-now` annotation that the operator has
                  handled.
                type: string
              history:
                description: The most recent finished runs, newest first.
                type: array
                items:
                  type: object
                  properties:
                    runId:
                      description: The ID of the run.
                      type: string
                    scheduledAt:
                      description: The time at which the run became due.
                      type: string
                      format: date-time
                    startedAt:
                      description: The time at which the first attempt of the run was claimed.
                      type: string
                      format: date-time
                    finishedAt:
                      description: The time at which the run ended.
                      type: string
                      format: date-time
                    outcome:
                      description: 'How the run ended: `Succeeded`, `Failed` or `Cancelled`.'
                      type: string
                      enum:
                      - Pending
                      - Scheduled
                      - Blocked
                      - Running
                      - Waiting
                      - Suspended
                      - Succeeded
                      - Failed
                      - Cancelled
                    attempts:
                      description: The number of attempts that the run used.
                      type: integer
                    result:
                      description: The result of the run. A result that is longer than 256 characters is truncated
                        and stored as a string.
                      x-kubernetes-preserve-unknown-fields: true
                    error:
                      description: The error of the run, truncated if it is long.
                      type: string
                    unreported:
                      description: True if the run has not been sent to the run webhook yet.
                      type: boolean
                  required:
                  - runId
                  - scheduledAt
                  - finishedAt
                  - outcome
                  - attempts
            default:
              observedGeneration: -1
              phase: Pending
              reason: WaitingForCapacity
              message: Waiting for capacity in its queue, or for its TaskType's maxConcurrency or rateLimit. `kubectl
                describe ttype` shows the limit. If it shows none, check that the operator is running.
              attempts: 0
            x-kubernetes-map-type: atomic
