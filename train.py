"""Train one model, or sweep with -m: python train.py loss=ma dataset=cifar_lt -m loss.gamma=0,0.5,1"""

try:
    from tailmargin.launch.main import main
except ModuleNotFoundError as missing:
    raise SystemExit(
        f"Error: {missing.name} is not installed. Run: scripts/setup && source .venv/bin/activate"
    ) from None

if __name__ == "__main__":
    main()
