"""Beyond one machine: shards and files on Ray. Only `runtime` imports Ray, and only when asked."""
