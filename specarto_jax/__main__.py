from specarto_jax.cli import main

main()
