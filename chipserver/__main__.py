from chipserver.cli import main

main(prog_name="chipserver")
