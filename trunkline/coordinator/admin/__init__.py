"""The admin API: its service, who may call what, and the operations that change things."""
