package cli

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/replica"
)

// layout holds the flags of the commands that make a cluster.
type layout struct {
	cmd *cobra.Command

	dir, durability    string
	logs, mtu          int
	replicas, basePort int
	witnesses          int
	members            []string
	encrypt            bool
}

func newLayout(cmd *cobra.Command, defaultDir string) *layout {
	l := &layout{cmd: cmd}
	flags := cmd.Flags()
	flags.StringVar(&l.dir, "dir", defaultDir, "the cluster's `folder`")
	flags.IntVar(&l.logs, "logs", config.DefaultLogs, "how many logs order the writes; fixed for the cluster's life")
	flags.StringVar(&l.durability, "durability", string(config.Auto), "the `mode`: auto, pmem, disk or memory")
	flags.IntVar(&l.mtu, "mtu", config.DefaultMTU, "the largest IP packet that every link carries; under IPv6, 20 less")
	flags.IntVar(&l.replicas, "replicas", 3, "how many replicas to put on loopback")
	flags.IntVar(&l.witnesses, "witnesses", 0, "how many of the replicas, those with the highest ids, vote but keep no store")
	flags.IntVar(&l.basePort, "base-port", 7400, "the first loopback port; each replica takes 100")
	flags.StringArrayVar(&l.members, "member", nil, "a replica on a real host, as `ID=HOST:PORT[,control=HOST:PORT]`; repeat for each")
	flags.BoolVar(&l.encrypt, "encrypt", false, "encrypt every datagram")
	if defaultDir == "" {
		_ = cmd.MarkFlagRequired("dir") // it was defined above
	}
	return l
}

// inheriting tells the help that these flags default to the old cluster's values.
func (l *layout) inheriting(names ...string) {
	for _, name := range names {
		flag := l.cmd.Flags().Lookup(name)
		flag.DefValue, flag.Usage = "0", flag.Usage+" (default the old cluster's)"
	}
}

// spec checks the flags, and that the folder is free.
func (l *layout) spec() (spec config.Spec, err error) {
	spec = config.Spec{Logs: l.logs, MTU: l.mtu, Durability: config.Durability(l.durability), Encrypt: l.encrypt}
	if l.dir == "" {
		return spec, usagef("--dir is empty")
	}
	if spec.Members, err = l.memberList(); err == nil {
		err = castWitnesses(spec.Members, l.witnesses)
	}
	if err == nil {
		if !l.cmd.Flags().Changed("mtu") && l.mtu == config.DefaultMTU && spec.Members[0].Addr.Addr().Is6() {
			spec.MTU -= 20 // IPv6's header is so much longer
		}
		err = spec.Check()
	}
	if err == nil {
		err = checkReplicas(len(spec.Members))
	}
	if err == nil {
		err = config.CheckVacant(l.dir, spec)
	}
	return spec, withExit(exitUsage, err)
}

func castWitnesses(members []wire.Member, n int) error {
	if n < 0 || 2*n >= len(members) {
		return fmt.Errorf("most voters must keep a store, so %s can have 0 to %d witnesses, not %d", counted(len(members), "replica"), (len(members)-1)/2, n)
	}
	slices.SortStableFunc(members, func(a, b wire.Member) int { return int(a.ID) - int(b.ID) })
	for i := len(members) - n; i < len(members); i++ {
		members[i].Role = wire.Witness
	}
	return nil
}

func checkReplicas(n int) error {
	if n != 1 && n != 3 && n != 5 {
		return fmt.Errorf("a new cluster has 1, 3 or 5 replicas, not %d", n)
	}
	return nil
}

func (l *layout) memberList() ([]wire.Member, error) {
	if len(l.members) == 0 {
		if err := checkReplicas(l.replicas); err != nil {
			return nil, err
		}
		return config.Loopback(l.replicas, l.basePort)
	}
	if flags := l.cmd.Flags(); flags.Changed("base-port") || flags.Changed("replicas") && l.replicas != len(l.members) {
		return nil, errors.New("give either --member, or --replicas and --base-port")
	}
	var members []wire.Member
	for _, text := range l.members {
		m, err := config.ParseMember(text)
		if err != nil {
			return nil, fmt.Errorf("--member %s: %w", text, err)
		}
		members = append(members, m)
	}
	return members, nil
}

// create makes the cluster, with format to fill each replica's folder.
func (l *layout) create(format func(dir string) error) (config.Cluster, error) {
	spec, err := l.spec()
	if err != nil {
		return config.Cluster{}, err
	}
	admin, err := config.Create(l.dir, spec, format)
	if errors.Is(err, fs.ErrExist) {
		err = withExit(exitUsage, err)
	}
	return admin.Cluster, err
}

// announce says how to start a cluster that was just made.
func (l *layout) announce(w io.Writer, c config.Cluster) {
	fmt.Fprintf(w, "Made cluster %s in %s (logs: %d, durability: %s).\n\n", config.FormatID(c.ID), l.dir, c.Logs, l.durability)
	if len(l.members) > 0 {
		fmt.Fprintln(w, "Move each replica's folder to its host, and start it there:")
	} else {
		fmt.Fprintln(w, "Start each replica:")
	}
	for i, m := range c.Members.List {
		note := m.Address()
		if i >= len(c.Members.List)-l.witnesses {
			note += ", a witness"
		}
		fmt.Fprintf(w, "  eyewall serve --dir %s   # %s\n", shellWord(config.ReplicaDir(l.dir, m.ID)), note)
	}
	fmt.Fprintf(w, "\nClients need %s and %s:\n  %s\n", config.ClusterFile, config.ClientKeyFile, exportLine(l.dir))
	fmt.Fprintf(w, "Keep %s safe: backups and membership changes need it.\n", config.AdminKeyFile)
}

func exportLine(dir string) string {
	path := filepath.Join(dir, config.ClusterFile)
	if abs, err := filepath.Abs(path); err == nil {
		path = abs
	}
	return "export " + clusterVariable + "=" + shellWord(path)
}

var plainWord = regexp.MustCompile(`^[\w./:,=@+-]+$`)

// shellWord quotes s, so that a printed command can be pasted.
func shellWord(s string) string {
	if plainWord.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}

func initCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init --dir D",
		Short: "Make a new cluster's keys and folders",
		Long: `Make a new cluster in D: cluster.toml and client.key for clients, admin.key for
operators, and one self-contained folder per replica. Nothing is overwritten.`,
		Example: `  eyewall init --dir demo
  eyewall init --dir prod --member 1=10.0.0.1:7400 --member 2=10.0.0.2:7400 --member 3=10.0.0.3:7400`,
		Args: cobra.NoArgs,
	}
	l := newLayout(cmd, "")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := l.create(replica.Format)
		if err == nil {
			l.announce(cmd.OutOrStdout(), c)
		}
		return err
	}
	return cmd
}
