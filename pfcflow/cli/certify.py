"""`pfcflow certify`."""

import json

from pfcflow.cli.options import AsJson, ConfigFile, Overrides


def certify(config: ConfigFile, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Compute the κ and τ with which the energy provably falls for all time.

    It takes no step, and never holds the whole field.
    """
    from pfcflow.config import load_config
    from pfcflow.theory import certificate
    from pfcflow.theory.wording import describe_certificate

    settings = load_config(config, overrides or ())
    proof = certificate.certify(settings)
    if as_json:
        print(json.dumps(proof.to_dict(), indent=2, allow_nan=False))
    else:
        print("\n".join(describe_certificate(proof, settings.time)))
