package client

import (
	"net/netip"
	"slices"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/resolve"
)

// openBook returns the addresses of the cluster's file, whose names begin to resolve, or the book of
// the host that the client is part of.
func openBook(cluster *config.Cluster) (*address.Book, *resolve.Cache) {
	names := resolve.New(nil)
	if cluster.Book != nil {
		return cluster.Book, names
	}
	book := address.NewBook(names)
	book.Merge(address.OfAll(cluster.Members.List)...)
	return book, names
}

// anyAddress returns the wildcard from which the members can be reached. That of IPv6 takes both kinds.
func anyAddress(members wire.Members) netip.Addr {
	if slices.ContainsFunc(members.List, func(m wire.Member) bool { return !address.Of(m).Data.IP.Is4() }) {
		return netip.IPv6Unspecified()
	}
	return netip.IPv4Unspecified()
}
