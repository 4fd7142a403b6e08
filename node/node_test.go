package node_test

import (
	"log/slog"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/node"
)

func TestLifeOfANode(t *testing.T) {
	if _, err := node.Open(node.Config{}); err == nil || !strings.Contains(err.Error(), "folder was given") {
		t.Errorf("Open without a folder: %v", err)
	}
	cfg := node.Config{Dir: rig.Init(t, rig.Options{Replicas: 1}).ReplicaDir(1), Logger: slog.New(slog.DiscardHandler)}
	n, err := node.Open(cfg)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := node.Open(cfg); err == nil {
		t.Error("the folder was opened twice")
	}
	select {
	case <-n.Done():
		t.Fatalf("it stopped by itself: %v", n.Err())
	default:
	}
	for range 2 {
		if err := n.Close(); err != nil {
			t.Fatal(err)
		}
	}
	<-n.Done()
	if _, err := n.Client(); err == nil || n.Err() != nil {
		t.Errorf("after Close, Client gives %v and Err %v", err, n.Err())
	}
}
