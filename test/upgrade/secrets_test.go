package upgrade_test

import "testing"

func TestAReleasedClientMeetsNewKeysAndEncryption(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1)
	c.runOld(append([]string{"init"}, c.InitFlags()...)...).Want(t, 0)
	c.StartAll()
	c.Run("key", "rotate", "client").Want(t, 2, "level 2", "`eyewall upgrade`")
	c.Run("set", "encryption", "on").Want(t, 2, "level 2")
	c.Must("upgrade")
	for _, role := range []string{"admin", "replica", "client"} {
		c.Must("key", "rotate", role, "--timeout=60s")
		c.Must("key", "retire", role, "--timeout=60s")
	}
	c.askOld("put", "k", "before").Want(t, 0)
	c.askOld("status").Want(t, 0)

	c.Must("set", "encryption", "on")
	const why = "this cluster encrypts its datagrams, and this client is too old"
	c.askOld("put", "k", "after").Want(t, 2, why)
	c.askOld("get", "k").Want(t, 2, why)
	c.Must("set", "encryption", "off")
	c.askOld("get", "k").Want(t, 0, "before")
}
