"""What people look at: figures, the dashboard, reports and plots. See docs/dashboard.md."""
