"""A throwaway authority, and certificates that it signs."""

import subprocess


def issue(folder, name, authority=None):
    """Write NAME.pem and NAME.key, and return both paths."""
    cert, key = folder / f"{name}.pem", folder / f"{name}.key"
    if authority:
        extra = [
            "-CA",
            authority[0],
            "-CAkey",
            authority[1],
            "-addext",
            "subjectAltName=IP:127.0.0.1",
        ]
        extra += ["-addext", "basicConstraints=CA:FALSE"]
    else:
        extra = ["-addext", "keyUsage=keyCertSign"]
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"]
    subprocess.run(
        [*command, "-keyout", key, "-out", cert, *extra], check=True, capture_output=True
    )
    return cert, key
