# pnpm stops at an install script that nobody has decided on. esbuild works without its own.
allowBuilds:
  esbuild: false
