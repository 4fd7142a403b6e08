package resp

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/redcon"
)

func (c *session) command(args [][]byte) *step {
	sub := "info"
	if len(args) > 0 {
		sub = keyword(args[0])
	}
	names := slices.Sorted(maps.Keys(commands))
	if len(args) > 1 {
		if len(args) > 1000 {
			return refusal("ERR COMMAND takes at most 1000 words")
		}
		names = names[:0]
		for _, name := range args[1:] {
			names = append(names, keyword(name))
		}
	}
	switch {
	case sub == "info":
		out := redcon.AppendArray(nil, len(names))
		for _, name := range names {
			out = c.describe(out, commands[name])
		}
		return answer(out)
	case sub == "docs":
		names = slices.DeleteFunc(names, func(name string) bool { return commands[name] == nil })
		out := c.dialect.pairs(nil, len(names))
		for _, name := range names {
			out = c.dialect.pairs(appendStrings(out, name), 3)
			out = appendStrings(out, "summary", commands[name].summary, "since", redisVersion, "group", "eyewall")
		}
		return answer(out)
	case sub != "count" && sub != "list":
		return unknownSubcommand("COMMAND", args[0], "COUNT, DOCS, INFO and LIST")
	case len(args) > 1:
		return failure(wrongArity("command|" + sub))
	case sub == "count":
		return answer(redcon.AppendInt(nil, int64(len(names))))
	}
	return answer(appendStrings(redcon.AppendArray(nil, len(names)), names...))
}

// describe appends one row of COMMAND.
func (c *session) describe(out []byte, cmd *command) []byte {
	if cmd == nil {
		return c.dialect.null(out)
	}
	out = redcon.AppendInt(appendStrings(redcon.AppendArray(out, 10), cmd.name), int64(cmd.arity))
	switch {
	case cmd.traits&reads != 0:
		out = redcon.AppendString(redcon.AppendArray(out, 1), "readonly")
	case cmd.traits&writes != 0:
		out = redcon.AppendString(redcon.AppendArray(out, 1), "write")
	default:
		out = redcon.AppendArray(out, 0)
	}
	for _, n := range []int{min(cmd.keyStep, 1), cmd.lastKey, cmd.keyStep} {
		out = redcon.AppendInt(out, int64(n))
	}
	for range 4 { // ACL categories, tips, key specifications, subcommands
		out = redcon.AppendArray(out, 0)
	}
	return out
}

func (c *session) config(args [][]byte) *step {
	switch {
	case keyword(args[0]) != "get":
		return unknownSubcommand("CONFIG", args[0], "GET")
	case len(args) < 2:
		return failure(wrongArity("config|get"))
	}
	settings := [][2]string{
		{"appendonly", "yes"}, {"databases", "1"}, {"maxclients", strconv.Itoa(c.server.limit)},
		{"maxmemory-policy", "noeviction"}, {"save", ""}, {"timeout", "0"},
	}
	settings = slices.DeleteFunc(settings, func(setting [2]string) bool {
		return !slices.ContainsFunc(args[1:], func(pattern []byte) bool { return glob(keyword(pattern)).matches([]byte(setting[0])) })
	})
	out := c.dialect.pairs(nil, len(settings))
	for _, setting := range settings {
		out = appendStrings(out, setting[:]...)
	}
	return answer(out)
}

func (c *session) info(args [][]byte) *step {
	s := c.server
	sections := [][2]string{
		{"Server", fmt.Sprintf("redis_version:%s redis_mode:standalone eyewall_version:%s process_id:%d uptime_in_seconds:%d",
			redisVersion, s.cfg.Version, os.Getpid(), time.Since(s.started)/time.Second)},
		{"Clients", fmt.Sprintf("connected_clients:%d maxclients:%d", s.Connections(), s.limit)},
		{"Persistence", "loading:0"},
		// Every replica takes writes, and that is what clients mean by the role.
		{"Replication", fmt.Sprintf("role:master eyewall_leader:%d", s.cfg.Client.Leader())},
		{"Cluster", "cluster_enabled:0"},
	}
	var parts []string
	for _, section := range append(sections, s.cacheSections()...) {
		names := []string{strings.ToLower(section[0]), "all", "default", "everything"}
		if len(args) == 0 || slices.ContainsFunc(args, func(arg []byte) bool { return slices.Contains(names, keyword(arg)) }) {
			parts = append(parts, "# "+section[0]+"\r\n"+strings.ReplaceAll(section[1], " ", "\r\n")+"\r\n")
		}
	}
	return answer(c.dialect.text(nil, strings.Join(parts, "\r\n")))
}
