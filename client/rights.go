package client

import (
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// marksOf returns what the cluster's key file entitles a client to.
func marksOf(cluster *config.Cluster) wire.Marks {
	if cluster.TLS.Identity().Role == config.RoleReadOnly {
		return wire.ReadOnly
	}
	return 0
}

// ReadOnly reports whether the client's key is read-only.
func (x extras) ReadOnly() bool { return x.client.core.ReadOnly() }
