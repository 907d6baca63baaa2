package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/auth/accounts"
)

func resetAdminCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "reset-admin",
		Short: "Give the account admin a new password and its rights back",
		Long: "Set the password of admin from PGSTOW_ADMIN_PASSWORD, or else to a random one that is written to\n" +
			"admin-password in data_dir. The account's logins end.",
		Args: cobra.NoArgs,
		RunE: configured(func(ctx context.Context, in invocation) (err error) {
			password, place := os.Getenv("PGSTOW_ADMIN_PASSWORD"), "PGSTOW_ADMIN_PASSWORD"
			if password == "" {
				if password, place, err = accounts.WriteAdminPassword(in.Config.DataDir); err != nil {
					return err
				}
			}
			if err := in.ResetAdmin(ctx, password); err != nil {
				return err
			}
			return say(in.Command, "The password of admin is now the one in %s.", place)
		}),
	}
}
