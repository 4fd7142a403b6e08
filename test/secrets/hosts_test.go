package secrets_test

import (
	"errors"
	"net"
	"os/exec"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestOnlyAHostMayAdministerAShard(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{Replicas: 1})
	admin, err := config.LoadAdmin(c.File)
	check(t, err)
	for name, key := range map[string]wire.Key{"client": admin.Cluster.ClientKey, "host": admin.HostKey()} {
		cluster := admin.Cluster
		cluster.ClientKey = key
		caller, err := client.Open(inhouse.With(t.Context(), inhouse.Options{Cluster: &cluster}), client.Config{Timeout: rig.Patience})
		check(t, err)
		// There is nothing to shed, so for a host this runs and changes nothing.
		_, err = inhouse.Extras(caller).AtShard(0).Write(t.Context(), &wire.Op{Code: wire.OpShed, Epoch: 1})
		check(t, caller.Close())
		refused := errors.Is(err, client.ErrInvalid) && strings.Contains(err.Error(), wire.ErrHostsOnly.Error())
		if name == "client" && !refused || name == "host" && err != nil {
			t.Errorf("with a %s's key: %v", name, err)
		}
	}
}

func TestTheRedisPortOutlivesItsClientKey(t *testing.T) {
	t.Parallel()
	c := rig.Init(t, rig.Options{Replicas: 1})
	c.Start(1, "--resp", c.SpareAddr(1, 0))
	c.WaitLeader()
	_, port, err := net.SplitHostPort(c.SpareAddr(1, 0))
	check(t, err)
	increment := func() rig.Result {
		return rig.Spawn(t, exec.Command("redis-cli", "-h", "127.0.0.1", "-p", port, "incr", "n")).Wait()
	}
	rig.Eventually(t, "the Redis port", func() bool { return increment().Code == 0 })
	c.Must("key", "rotate", "client", "--timeout=60s")
	c.Must("key", "retire", "client", "--timeout=60s")
	if got := increment().Want(t, 0); got != "2\n" {
		t.Errorf("INCR gave %q", got)
	}
}
