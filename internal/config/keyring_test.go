package config

import (
	"os"
	"testing"
)

func TestAClientKeepsItsNewKeyWhileTheFileIsGone(t *testing.T) {
	dir, admin := create(t)
	cluster := must(LoadCluster(dir))
	if err := must(admin.Issue(Identity{Role: RoleClient})).Install(nil); err != nil {
		t.Fatal(err)
	}
	rotated := cluster.NextKey()
	if err := os.Remove(admin.KeyPath(RoleClient)); err != nil {
		t.Fatal(err)
	}
	if rotated == cluster.ClientKey || cluster.NextKey() != rotated {
		t.Error("the client is back at its first key, which may have been retired")
	}
}
