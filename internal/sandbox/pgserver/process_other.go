//go:build !unix

package pgserver

import (
	"errors"
	"os/exec"
)

var errPlatform = errors.New("throwaway PostgreSQL servers need Linux or macOS: on Windows, run this under WSL")

func detach(*exec.Cmd) error { return errPlatform }

func asServerUser(*exec.Cmd) error { return errPlatform }

func giveToServerUser(string) error { return errPlatform }
