# Handlers that build a workflow with the Python client (docs/guides/create-tasks-from-python.md).
# Each push requests an export of a branch, which consists of these Tasks:
#
#   push-1 -> main-1-plan -> main-1-docs-copy -> main-1-docs-marker -> main-1-manifest
#                         -> main-1-src-copy  -> main-1-src-marker  ->
#
# Only one export of a branch runs at a time, and at most one more waits for it. A newer push replaces the
# export that is waiting.
apiVersion: v1
kind: ConfigMap
metadata: {name: export-handlers}
data:
  export.py: |
    from contextlib import suppress

    from pydantic import BaseModel

    import treadle
    from treadle.client import Client, TaskExistsError, TaskStartedError, task


    class Push(BaseModel):
        branch: str
        revision: int


    def client_for(ctx):
        """Returns a client that sees only the Tasks of this branch."""
        return Client(ctx.namespace, scope=f"export/{ctx.params.branch}")


    def request(ctx: treadle.Context[Push]):
        with client_for(ctx) as client:
            plans = client.find_all(task_type="plan-export")
            if any(plan.spec.params["revision"] >= ctx.params.revision for plan in plans):
                return "superseded"
            latest = max((int(plan.labels["export"]) for plan in plans), default=1)
            try:
                return enqueue(client, ctx.params, latest)
            except TaskStartedError:
                return enqueue(client, ctx.params, latest + 1)


    def enqueue(client, push, number):
        export, ahead = f"{push.branch}-{number}", f"{push.branch}-{number - 1}"
        # Create the manifest Task first, so that the next export has something to wait for. It cannot start
        # until the plan has finished, and by then the plan has added the markers to its dependencies.
        with suppress(TaskExistsError):
            client.schedule("write-manifest", name=f"{export}-manifest", depends_on=[f"{export}-plan"])
        client.replace(
            "plan-export",
            push,
            name=f"{export}-plan",
            labels={"export": str(number)},
            depends_on=[{"name": f"{ahead}-manifest", "require": "Finished", "optional": True}],
            unstarted_only=True,
        )
        return export


    def plan(ctx: treadle.Context[Push]):
        export, copies, markers = ctx.name.removesuffix("-plan"), [], []
        for folder, files in ctx.values["folders"].items():
            params = {"revision": ctx.params.revision, "folder": folder, "files": files}
            name = f"{export}-{folder}"
            copies.append(task("copy-file", params, name=f"{name}-copy", for_each={"items": "params.files"}))
            markers.append(task("write-marker", params, name=f"{name}-marker", depends_on=[f"{name}-copy"]))
        # Both calls are idempotent, so it is safe to retry this handler.
        with client_for(ctx) as client:
            client.bulk_ensure_scheduled(copies + markers)
            client.add_dependencies(f"{export}-manifest", [marker.name for marker in markers])
        return ctx.params


    def copy(ctx):
        ctx.log.info("Copying %s/%s at revision %d", ctx.params["folder"], ctx.item, ctx.params["revision"])


    def marker(ctx):
        return {ctx.params["folder"]: len(ctx.params["files"])}


    def manifest(ctx):
        results = dict(ctx.dependencies.results)
        push = results.pop(ctx.name.removesuffix("-manifest") + "-plan")
        return push | {"files": {folder: n for counts in results.values() for folder, n in counts.items()}}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: exporter}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: exporter}
rules:
  - {apiGroups: [treadle.dev], resources: [tasks], verbs: [get, list, create, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: exporter}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: exporter}
subjects: [{kind: ServiceAccount, name: exporter}]
---
apiVersion: treadle.dev/v1alpha1
kind: TaskType
metadata: {name: request-export}
spec:
  runner: Pool
  image: treadle:dev
  handler: export:request
  maxConcurrency: 1  # Prevents two requests from choosing the same export number.
  pool: {maxWorkers: 1, capacity: 4, idleTimeout: 2m}
  env: [{name: PYTHONPATH, value: /handlers}]
  podTemplate:
    spec:
      serviceAccountName: exporter
      containers:
        - name: task
          volumeMounts: [{name: handlers, mountPath: /handlers}]
      volumes:
        - name: handlers
          configMap: {name: export-handlers}
---
apiVersion: treadle.dev/v1alpha1
kind: TaskType
metadata: {name: plan-export}
spec:
  runner: Pool
  handler: export:plan
  pool: {sharedWith: request-export}
  values:
    folders:  # Sample data. A real handler would list the files in a repository.
      docs: [index.md, install.md]
      src: [app.py, models.py, views.py]
---
apiVersion: treadle.dev/v1alpha1
kind: TaskType
metadata: {name: copy-file}
spec: {runner: Pool, handler: "export:copy", cost: Tiny, pool: {sharedWith: request-export}}
---
apiVersion: treadle.dev/v1alpha1
kind: TaskType
metadata: {name: write-marker}
spec: {runner: Pool, handler: "export:marker", pool: {sharedWith: request-export}}
---
apiVersion: treadle.dev/v1alpha1
kind: TaskType
metadata: {name: write-manifest}
spec: {runner: Pool, handler: "export:manifest", pool: {sharedWith: request-export}}
---
apiVersion: treadle.dev/v1alpha1
kind: Task
metadata: {name: push-1}
spec:
  taskType: request-export
  params: {branch: main, revision: 1}
