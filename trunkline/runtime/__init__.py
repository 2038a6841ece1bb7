"""What every long-running process needs: logs, signals, tasks and listening ports."""
