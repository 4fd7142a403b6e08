package locator

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
	"github.com/eyewall-io/eyewall/internal/sys/resolve"
)

// ErrAddresses marks addresses with which a replica cannot start.
var ErrAddresses = errors.New("the addresses cannot work")

// Folder is what a replica's folder says of where the members are.
type Folder struct {
	Book *address.Book
	// Members is the newest membership that the folder shows without its store.
	Members wire.Members
	// Damage is why the book's file was of no use, if so. Peers will tell what it held.
	Damage error

	file  *config.Replica
	names address.Resolver
	saved []address.Entry
}

// ReadFolder changes nothing. An address comes from the book if that has one, then from a stored
// membership that is newer than replica.toml, and then from that file.
func ReadFolder(dir string, file *config.Replica, names address.Resolver) (f Folder, err error) {
	f = Folder{Book: address.NewBook(names), Members: file.Cluster.Members, file: file, names: names}
	if f.saved, err = config.LoadBook(dir, file.Cluster.ID); errors.Is(err, host.ErrDamaged) {
		f.Damage = err
	} else if err != nil {
		return f, err
	}
	if f.Book.Merge(f.saved...); f.Damage != nil {
		// A newcomer's file has the moves that were made before it joined, which the membership has not.
		f.Book.Merge(address.OfAll(file.Cluster.Members.List)...)
	}
	if stored := engine.StoredMembers(oshost.FS, dir, file.Cluster.ID); stored.Version > f.Members.Version {
		f.Members = stored
		f.Book.Merge(address.OfAll(stored.List)...)
	}
	f.Book.Merge(address.OfAll(file.Cluster.Members.List)...)
	return f, nil
}

// Entries returns those of the members.
func (f *Folder) Entries() []address.Entry { return address.OfAll(f.Book.Place(f.Members).List) }

// CheckEdits reports an address that was changed in replica.toml, where it would have no effect.
func (f *Folder) CheckEdits() error {
	for _, written := range address.OfAll(f.file.Cluster.Members.List) {
		if known, _ := f.Book.Find(written.ID); known.Generation == 0 && !known.SamePlace(written) {
			return fmt.Errorf("%w: %s has replica %d at %v, but the stored membership has it at %v; put that back, or run `eyewall member move %d %v`",
				ErrAddresses, config.ReplicaFile, written.ID, written, known, written.ID, written)
		}
	}
	return nil
}

// CheckReach reports members that cannot reach each other. Those that are all on this host can.
func (f *Folder) CheckReach() error { return f.checkReach(f.Entries()) }

func (f *Folder) checkReach(entries []address.Entry) error {
	return config.CheckAddresses(entries, f.file.Cluster.Logs, f.names)
}

// checkFirstAddresses is CheckReach while the members are as replica.toml has them. Later a move or a
// join may be half done, and the replica must run to see it through.
func (f *Folder) checkFirstAddresses() error {
	if !slices.Equal(f.Entries(), address.OfAll(f.file.Cluster.Members.List)) ||
		slices.ContainsFunc(f.Entries(), func(e address.Entry) bool { return !e.Data.IP.IsValid() }) {
		return nil
	}
	if err := f.CheckReach(); err != nil {
		return fmt.Errorf("%w: %w; see `eyewall member move`", ErrAddresses, err)
	}
	return nil
}

// Update calls change on the folder of a replica that is not running, and saves its book.
func Update(dir string, file *config.Replica, change func(*Folder) error) (err error) {
	lock, err := oshost.Lock(dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	f, err := ReadFolder(dir, file, nil)
	if err == nil {
		err = change(&f)
	}
	if err != nil {
		return err
	}
	return config.SaveBook(dir, file.Cluster.ID, f.Book.Entries())
}

// Locate is ReadFolder for a tool, and waits for names to resolve.
func Locate(ctx context.Context, dir string, file *config.Replica) (Folder, error) {
	names := resolve.New(nil)
	defer names.Close()
	f, err := ReadFolder(dir, file, names)
	if err == nil {
		names.Await(ctx, f.Book.Entries()...)
	}
	return f, err
}

// Current returns replica.toml with the members as they are now.
func (f *Folder) Current() config.Replica {
	file := *f.file
	if _, stays := f.Members.OnHost(file.ID); stays {
		file.Cluster.Members = f.Members
	}
	file.Cluster.Members = f.Book.Place(file.Cluster.Members)
	return file
}
