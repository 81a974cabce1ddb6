"""The methods that a protocol asks for under `[analysis]`. `runner` lists them; `interface` defines one."""
