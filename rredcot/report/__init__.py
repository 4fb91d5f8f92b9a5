"""Pages, tables and dashboards, made from plain records and files on disk."""
