# Two Python handlers that share a pool of warm workers. The code is in a ConfigMap so that you can run the
# example without building an image. In production, build an image with the treadle package and your module.
apiVersion: v1
kind: ConfigMap
metadata: {name: text-handlers}
data:
  text.py: |
    from pydantic import BaseModel

    import treadle


    class Text(BaseModel):
        text: str


    def count(ctx: treadle.Context[Text]):
        words = ctx.params.text.split()
        ctx.log.info("Counting %d words", len(words))
        return {"words": len(words), "longest": max(words, key=len)}


    async def shout(ctx):
        return ctx.params["text"].upper()
---
apiVersion: treadle.dev/v1alpha1
kind: TaskType
metadata: {name: count}
spec:
  runner: Pool
  image: treadle:dev
  handler: text:count
  pool: {maxWorkers: 2, capacity: 4, idleTimeout: 2m}
  env: [{name: PYTHONPATH, value: /handlers}]
  podTemplate:
    spec:
      containers:
        - name: task
          volumeMounts: [{name: handlers, mountPath: /handlers}]
      volumes:
        - name: handlers
          configMap: {name: text-handlers}
---
apiVersion: treadle.dev/v1alpha1
kind: TaskType
metadata: {name: shout}
spec:
  runner: Pool
  handler: text:shout
  pool: {sharedWith: count}
---
apiVersion: treadle.dev/v1alpha1
kind: Task
metadata: {name: count-words}
spec:
  taskType: count
  params: {text: work starts in milliseconds}
---
apiVersion: treadle.dev/v1alpha1
kind: Task
metadata: {name: shout}
spec:
  taskType: shout
  params: {text: warm}
