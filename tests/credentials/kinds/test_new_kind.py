"""A kind is one file, and one entry in the table."""

import shutil
from pathlib import Path

import authctld
from harness.proxied import Granted

KIND = """
from authctld.credentials.kinds.kind import Kind, Spec


class Voucher(Kind):
    spec = Spec(prompt="Voucher", advice="Keep the receipt.")
"""


def test_a_new_kind_with_a_secret_works_everywhere(home, standin, tmp_path):
    kinds = (
        shutil.copytree(Path(authctld.__file__).parent, tmp_path / "authctld") / "credentials/kinds"
    )
    (kinds / "voucher.py").write_text(KIND)
    table, last = kinds / "table.py", '    "env": env.Env,\n'
    text = table.read_text().replace("keys, oauth", "keys, oauth, voucher")
    table.write_text(text.replace(last, f'{last}    "voucher": voucher.Voucher,\n'))
    home.start_daemon({"PYTHONPATH": str(tmp_path)})

    key = standin.add_key()
    said = home.run("add", "v", "--kind", "voucher", "--base-url", standin.url, input=key).stderr
    assert "The API accepted it" in said and "Keep the receipt." in said
    assert (home.profile("v")["kind"], home.profile("v")["state"]) == ("voucher", "ready")
    assert "voucher" in home.run("status").stdout
    assert f"x-api-key: {key}\n" in home.run("headers").stdout
    with Granted(home) as tool:
        assert tool.ask().status_code == 200
