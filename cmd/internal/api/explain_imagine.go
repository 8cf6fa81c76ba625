package api

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"

	"corral/rules"
)

// Imagine describes the process that a user would get by running a program, which need not exist.
func Imagine(userNameOrID, program string) (Query, error) {
	uid, gid, err := idsOf(userNameOrID)
	query := Query{UID: uid, GID: gid}
	if program == "" || err != nil {
		return query, err
	}
	if found, err := exec.LookPath(program); err == nil {
		program = found
	}
	workDir, err := os.Getwd()
	query.StartedAs = rules.StartedPath(workDir, program)
	query.Executable = interpreterOf(query.StartedAs)
	if resolved, err := filepath.EvalSymlinks(query.Executable); err == nil {
		query.Executable = resolved
	}
	return query, err
}

func idsOf(nameOrID string) (uid, gid uint32, err error) {
	lookUp := user.Lookup
	number, notNumber := strconv.ParseUint(nameOrID, 10, 32)
	if notNumber == nil {
		lookUp = user.LookupId
	}
	account, err := lookUp(nameOrID)
	if err != nil && notNumber == nil {
		return uint32(number), uint32(number), nil
	}
	if err != nil {
		return 0, 0, fmt.Errorf("unknown user %q", nameOrID)
	}
	_, err = fmt.Sscan(account.Uid+" "+account.Gid, &uid, &gid)
	return uid, gid, err
}

// interpreterOf returns the path itself unless it is a script.
func interpreterOf(path string) string {
	const shebangBytes = 256
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return path
	}
	file, err := os.Open(path)
	if err != nil {
		return path
	}
	defer file.Close()
	line, _ := bufio.NewReader(io.LimitReader(file, shebangBytes)).ReadString('\n')
	if command, isScript := strings.CutPrefix(line, "#!"); isScript && len(strings.Fields(command)) > 0 {
		return strings.Fields(command)[0]
	}
	return path
}
