// Runs Argo CD's own sync, diff and health code on the manifests from standard input.
//
// Usage: argocd-engine sync|status NAMESPACE
//
// The health checks come from the ConfigMap argocd-cm in that namespace. `sync` applies the manifests wave
// by wave and prunes, and exits with 1 if that fails. `status` prints the state of each object as JSON.
package main

import (
	"context"
	"encoding/json"
	"io"
	"log"
	"os"
	"time"

	"github.com/argoproj/argo-cd/v3/util/lua"
	"github.com/argoproj/argo-cd/v3/util/settings"
	"github.com/argoproj/gitops-engine/pkg/cache"
	"github.com/argoproj/gitops-engine/pkg/diff"
	"github.com/argoproj/gitops-engine/pkg/health"
	"github.com/argoproj/gitops-engine/pkg/sync"
	"github.com/argoproj/gitops-engine/pkg/sync/common"
	"github.com/argoproj/gitops-engine/pkg/utils/kube"
	"github.com/argoproj/gitops-engine/pkg/utils/tracing"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	"k8s.io/klog/v2"
)

// With tracking by label, Argo CD prunes every object that has this label and is not in Git.
const trackingLabel = "app.kubernetes.io/instance"

type resourceState struct {
	Synced  bool                    `json:"synced"`
	Health  health.HealthStatusCode `json:"health"`
	Message string                  `json:"message"`
}

func main() {
	command, namespace := os.Args[1], os.Args[2]
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()

	config := must(clientcmd.BuildConfigFromFlags("", os.Getenv("KUBECONFIG")))
	config.QPS, config.Burst = 200, 200
	argoSettings := settings.NewSettingsManager(ctx, kubernetes.NewForConfigOrDie(config), namespace)
	healthChecks := lua.ResourceHealthOverrides(must(argoSettings.GetResourceOverrides()))

	targets := must(kube.SplitYAML(must(io.ReadAll(os.Stdin))))
	for _, target := range targets {
		target.SetNamespace(namespace)
		target.SetLabels(map[string]string{trackingLabel: namespace})
	}
	cluster := cache.NewClusterCache(config,
		cache.SetNamespaces([]string{namespace}),
		cache.SetPopulateResourceInfoHandler(func(object *unstructured.Unstructured, _ bool) (any, bool) {
			tracked := object.GetLabels()[trackingLabel] == namespace
			return tracked, tracked
		}),
	)
	if err := cluster.EnsureSynced(); err != nil {
		log.Fatal(err)
	}

	if command == "sync" {
		syncAll(ctx, config, cluster, targets, namespace, healthChecks)
	} else if err := json.NewEncoder(os.Stdout).Encode(states(cluster, targets, healthChecks)); err != nil {
		log.Fatal(err)
	}
}

// As in Argo CD's application controller, each round starts from the live objects and the last round's results.
func syncAll(
	ctx context.Context, config *rest.Config, cluster cache.ClusterCache,
	targets []*unstructured.Unstructured, namespace string, healthChecks health.HealthOverride,
) {
	var results []common.ResourceSyncResult
	phase, message, started := common.OperationRunning, "", metav1.Now()
	for !phase.Completed() {
		if ctx.Err() != nil {
			log.Fatalf("the sync did not end: %s", message)
		}
		live := must(cluster.GetManagedLiveObjs(targets, isTracked))
		operation, cleanUp, err := sync.NewSyncContext(
			"revision", sync.Reconcile(targets, live, namespace, cluster), config, config,
			&kube.KubectlCmd{Log: klog.Background(), Tracer: tracing.NopTracer{}}, namespace, cluster.GetOpenAPISchema(),
			sync.WithHealthOverride(healthChecks), sync.WithPrune(true), sync.WithInitialState(phase, message, results, started),
		)
		if err != nil {
			log.Fatal(err)
		}
		operation.Sync()
		phase, message, results = operation.GetState()
		cleanUp()
		time.Sleep(200 * time.Millisecond)
	}
	if !phase.Successful() {
		log.Fatalf("the sync failed: %s", message)
	}
}

// Tracked objects that are not among the targets are listed too. They are the ones that a sync would prune.
func states(
	cluster cache.ClusterCache, targets []*unstructured.Unstructured, healthChecks health.HealthOverride,
) map[string]resourceState {
	wanted := map[kube.ResourceKey]*unstructured.Unstructured{}
	for _, target := range targets {
		wanted[kube.GetResourceKey(target)] = target
	}
	found := map[string]resourceState{}
	for key, live := range must(cluster.GetManagedLiveObjs(targets, isTracked)) {
		state := resourceState{Synced: wanted[key] != nil && !must(diff.Diff(wanted[key], live)).Modified}
		if verdict := must(health.GetResourceHealth(live, healthChecks)); verdict != nil {
			state.Health, state.Message = verdict.Status, verdict.Message
		}
		found[key.Kind+"/"+key.Name] = state
	}
	return found
}

func isTracked(resource *cache.Resource) bool { return resource.Info.(bool) }

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
