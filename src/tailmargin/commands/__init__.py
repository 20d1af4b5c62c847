"""The subcommands of `tailmargin`, each imported only when it runs."""
