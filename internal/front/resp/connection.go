package resp

import (
	"fmt"
	"math"
	"slices"

	"github.com/tidwall/redcon"
)

const (
	// redisVersion is the release whose replies are matched. Clients choose their commands by it.
	redisVersion = "7.0.0"
	maxName      = 1 << 10

	errWrongPassword = "WRONGPASS invalid username-password pair or user is disabled."
	errBadName       = "ERR Client names cannot contain spaces, newlines or special characters."
)

func (c *session) ping(args [][]byte) *step {
	switch len(args) {
	case 0:
		return simple("PONG")
	case 1:
		return c.echo(args)
	}
	return failure(wrongArity("ping"))
}

func (c *session) echo(args [][]byte) *step { return answer(redcon.AppendBulk(nil, args[0])) }

func (c *session) leave([][]byte) *step {
	c.quit = true
	return simple("OK")
}

func (c *session) selectDB(args [][]byte) *step {
	switch n, ok := integer(args[0]); {
	case !ok || n < math.MinInt32 || n > math.MaxInt32:
		return failure(errNotInteger)
	case n != 0:
		// In a transaction, the commands after it were meant for another database.
		return refusal("ERR DB index is out of range")
	}
	return simple("OK")
}

func (c *session) auth(args [][]byte) *step {
	user := []byte("default")
	switch {
	case len(args) > 2:
		return failure(errSyntax)
	case len(args) == 2:
		user = args[0]
	case c.server.cfg.Password == "":
		return failure("ERR AUTH <password> called without any password configured for the default user. " +
			"Are you sure your configuration is correct?")
	}
	if !c.logIn(user, args[len(args)-1]) {
		return failure(errWrongPassword)
	}
	return simple("OK")
}

func (c *session) logIn(user, password []byte) bool {
	ok := c.server.accepts(password) && string(user) == "default"
	if ok {
		c.trust(true)
	}
	return ok
}

func (c *session) hello(args [][]byte) *step {
	version := c.dialect.version()
	if len(args) > 0 {
		var ok bool
		if version, ok = integer(args[0]); !ok {
			return failure("ERR Protocol version is not an integer or out of range")
		}
		if version != 2 && version != 3 {
			return failure("NOPROTO unsupported protocol version")
		}
		args = args[1:]
	}
	var login [][]byte
	name := c.name
	for len(args) > 0 {
		switch option := keyword(args[0]); {
		case option == "auth" && len(args) > 2:
			login, args = args[1:3], args[3:]
		case option == "setname" && len(args) > 1:
			if problem := setName(&name, args[1]); problem != nil {
				return problem
			}
			args = args[2:]
		default:
			return failure(fmt.Sprintf("ERR Syntax error in HELLO option '%s'", clip(args[0], quoted)))
		}
	}
	switch {
	case login != nil && !c.logIn(login[0], login[1]):
		return failure(errWrongPassword)
	case !c.trusted.Load():
		return failure("NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> <pass> " +
			"option can be used to authenticate the client and select the RESP protocol version at the same time")
	}
	c.name, c.dialect.resp3 = name, version == 3

	out := appendStrings(c.dialect.pairs(nil, 7), "server", "redis", "version", redisVersion)
	out = redcon.AppendInt(appendStrings(out, "proto"), version)
	out = redcon.AppendInt(appendStrings(out, "id"), c.id)
	out = appendStrings(out, "mode", "standalone", "role", "master", "modules")
	return answer(redcon.AppendArray(out, 0))
}

func (d dialect) version() int64 {
	if d.resp3 {
		return 3
	}
	return 2
}

// setName returns nil, or why the name will not do.
func setName(field *string, name []byte) *step {
	switch {
	case len(name) > maxName:
		return refusal("ERR the name is over the limit of 1 KiB")
	case slices.ContainsFunc(name, func(c byte) bool { return c < '!' || c > '~' }):
		return failure(errBadName)
	}
	*field = string(name)
	return nil
}

var clientArity = map[string]int{"id": 1, "getname": 1, "info": 1, "setname": 2, "setinfo": 3}

func (c *session) client(args [][]byte) *step {
	sub := keyword(args[0])
	field := &c.name
	switch arity, known := clientArity[sub]; {
	case !known:
		return unknownSubcommand("CLIENT", args[0], "ID, INFO, GETNAME, SETNAME and SETINFO")
	case len(args) != arity:
		return failure(wrongArity("client|" + sub))
	case sub == "id":
		return answer(redcon.AppendInt(nil, c.id))
	case sub == "getname" && c.name == "":
		return answer(c.dialect.null(nil))
	case sub == "getname":
		return answer(appendStrings(nil, c.name))
	case sub == "info":
		return answer(c.dialect.text(nil, fmt.Sprintf("id=%d addr=%s laddr=%s name=%s db=0 user=default resp=%d lib-name=%s lib-ver=%s\n",
			c.id, c.conn.RemoteAddr(), c.conn.LocalAddr(), c.name, c.dialect.version(), c.library, c.libVersion)))
	case sub == "setname":
	case keyword(args[1]) == "lib-name":
		field = &c.library
	case keyword(args[1]) == "lib-ver":
		field = &c.libVersion
	default:
		return failure(fmt.Sprintf("ERR Unrecognized option '%s'", clip(args[1], quoted)))
	}
	if problem := setName(field, args[len(args)-1]); problem != nil {
		return problem
	}
	return simple("OK")
}
