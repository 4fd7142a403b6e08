package resp

import (
	"fmt"
	"slices"
	"strings"
)

// command is a row of the command table.
type command struct {
	name string
	// arity counts the words, the name included. A negative one is a minimum.
	arity  int
	traits traits
	// Keys are every keyStep-th word from the first argument to lastKey, where -1 is the last word.
	lastKey, keyStep int
	plan             func(*session, [][]byte) *step
	summary          string
}

type traits uint8

const (
	reads traits = 1 << iota
	writes
	// public commands need no password.
	public
	// unqueued commands run at once, even after MULTI.
	unqueued
	// solitary commands cannot be part of a transaction.
	solitary
)

func commandTable() []command {
	return []command{
		{"get", 2, reads, 1, 1, (*session).get, "Read a key"},
		{"mget", -2, reads, -1, 1, (*session).mget, "Read keys, all from one state"},
		{"exists", -2, reads, -1, 1, (*session).exists, "Count the keys that exist"},
		{"scan", -2, reads | solitary, 0, 0, (*session).scan, "List keys in order, a page at a time"},
		{"set", -3, writes, 1, 1, (*session).set, "Write a key; takes NX, XX and GET"},
		{"mset", -3, writes, -1, 2, (*session).mset, "Write keys atomically"},
		{"msetnx", -3, writes, -1, 2, (*session).msetnx, "Write keys atomically, unless any exists"},
		{"del", -2, writes, -1, 1, (*session).del, "Delete keys atomically"},
		{"incr", 2, writes, 1, 1, (*session).incr, "Add one to an integer"},
		{"decr", 2, writes, 1, 1, (*session).decr, "Take one from an integer"},
		{"incrby", 3, writes, 1, 1, (*session).incrby, "Add to an integer"},
		{"decrby", 3, writes, 1, 1, (*session).decrby, "Take from an integer"},
		{"multi", 1, unqueued, 0, 0, (*session).multi, "Start a transaction"},
		{"exec", 1, unqueued, 0, 0, (*session).exec, "Commit the transaction"},
		{"discard", 1, unqueued, 0, 0, (*session).discard, "Drop the transaction"},
		{"ping", -1, 0, 0, 0, (*session).ping, "Test the connection"},
		{"echo", 2, 0, 0, 0, (*session).echo, "Return the argument"},
		{"auth", -2, public | solitary, 0, 0, (*session).auth, "Give the password"},
		{"hello", -1, public | solitary, 0, 0, (*session).hello, "Choose the protocol's version"},
		{"select", 2, 0, 0, 0, (*session).selectDB, "Choose database 0, the only one"},
		{"client", -2, solitary, 0, 0, (*session).client, "Name or describe the connection"},
		{"quit", -1, public | unqueued, 0, 0, (*session).leave, "Close the connection"},
		{"command", -1, 0, 0, 0, (*session).command, "Describe the commands"},
		{"config", -2, 0, 0, 0, (*session).config, "Read the settings that clients ask about"},
		{"info", -1, 0, 0, 0, (*session).info, "Describe the server"},
	}
}

// commands is filled by init, because COMMAND both is in it and reads it.
var commands = map[string]*command{}

func init() {
	for _, cmd := range commandTable() {
		commands[cmd.name] = &cmd
	}
}

var expiryCommands = []string{
	"expire", "expireat", "expiretime", "getex", "persist", "pexpire", "pexpireat", "pexpiretime", "psetex", "pttl", "setex", "ttl",
}

// dispatch plans one command. Its checks are in the order of Redis's.
func (c *session) dispatch(args [][]byte) *step {
	name := keyword(args[0])
	cmd := commands[name]
	switch {
	case name == "post" || name == "host:":
		// A web page can make a browser post to a loopback port, with commands as the body.
		c.quit = true
		return nil
	case cmd == nil && slices.Contains(expiryCommands, name):
		return c.reject(nil, errExpiry)
	case cmd == nil:
		return c.reject(nil, unknownCommand(args))
	case cmd.arity > 0 && len(args) != cmd.arity || len(args) < -cmd.arity:
		return c.reject(cmd, wrongArity(name))
	case cmd.traits&public == 0 && !c.trusted.Load():
		return c.reject(cmd, "NOAUTH Authentication required.")
	case cmd.traits&solitary != 0 && c.transaction != nil:
		return c.reject(cmd, "ERR Command not allowed inside a transaction")
	case name == "get" && c.getCached(args[1]):
		return nil
	}
	s := cmd.plan(c, args[1:])
	if err := s.batch.Err(); err != nil {
		s = refusal(explain(err))
	}
	if c.transaction != nil && cmd.traits&unqueued == 0 {
		return c.transaction.queue(s)
	}
	return s
}

// reject answers a command that cannot even be queued.
func (c *session) reject(cmd *command, message string) *step {
	if cmd != nil && cmd.name == "exec" {
		c.endTransaction()
		return failure("EXECABORT Transaction discarded because of: " + strings.TrimPrefix(message, "ERR "))
	}
	if c.transaction != nil {
		c.transaction.abort()
	}
	return failure(message)
}

// quoted bounds how much of a client's words an error repeats.
const quoted = 128

// keyword folds the case of a name or an option, in ASCII only.
func keyword(word []byte) string {
	var folded [quoted]byte
	n := copy(folded[:], word)
	for i, c := range folded[:n] {
		if 'A' <= c && c <= 'Z' {
			folded[i] += 'a' - 'A'
		}
	}
	return string(folded[:n])
}

func clip(word []byte, n int) []byte { return word[:min(len(word), n)] }

func unknownCommand(args [][]byte) string {
	var shown []byte
	for _, arg := range args[1:] {
		if len(shown) >= quoted {
			break
		}
		shown = fmt.Appendf(shown, "'%s' ", clip(arg, quoted-len(shown)))
	}
	return fmt.Sprintf("ERR unknown command '%s', with args beginning with: %s", clip(args[0], quoted), shown)
}

func wrongArity(name string) string {
	return "ERR wrong number of arguments for '" + name + "' command"
}

func unknownSubcommand(name string, word []byte, known string) *step {
	return refusal(fmt.Sprintf("ERR unknown subcommand '%s'. Eyewall has only %s %s.", clip(word, quoted), name, known))
}
