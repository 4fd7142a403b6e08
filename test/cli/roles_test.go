package cli_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// The commands ask for the right key themselves, so only a direct call shows that the replica does.
func TestEachRouteRefusesTheWrongKey(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{Replicas: 1})
	admin, err := config.LoadAdmin(c.File)
	check(t, err)
	cluster, err := config.LoadCluster(c.File)
	check(t, err)
	replica, err := config.LoadReplica(c.ReplicaDir(1))
	check(t, err)
	keys := map[string]config.Credentials{"client": cluster.TLS, "replica": replica.Cluster.TLS, "admin": admin.Cluster.TLS}
	for route, allowed := range map[string][]string{
		"/v1/members": {"admin"}, "/v1/transfer": {"admin"}, "/v1/checkpoint": {"replica", "admin"}, "/v1/patch": {"replica"}, "/v1/recall": {"replica"},
		"/v1/upgrade": {"admin"}, "/v1/set": {"admin"},
	} {
		for name, key := range keys {
			caller := control.NewClient(key)
			// No route takes a string, so a call that is let in gets no further than its parser.
			_, err := control.Post[control.None](t.Context(), caller, replica.Self(), route, "")
			caller.Close()
			want := control.Forbidden
			if slices.Contains(allowed, name) {
				want = control.Invalid
			}
			if refusal, ok := errors.AsType[*control.Error](err); !ok || refusal.Code != want {
				t.Errorf("%s with the %s's key: %v, want code %d", route, name, err, want)
			}
		}
	}
}
