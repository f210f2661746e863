"""MkDocs hooks: the site takes in the README, CONTRIBUTING and each command's help."""

import re
from pathlib import Path
from typing import Any

import typer
from mkdocs.structure.files import File, Files

from hgpmpc.cli.main import build_app

ROOT = Path(__file__).resolve().parents[2]
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md", "LICENSE": "LICENSE.txt"}


def on_files(files: Files, config: Any) -> Files:
    for name, place in OUTSIDE.items():
        files.append(File.generated(config, place, content=(ROOT / name).read_text(encoding="utf-8")))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    markdown = markdown.replace("](docs/", "](")
    for name, place in OUTSIDE.items():
        markdown = re.sub(rf"\]\((\.\./)?{re.escape(name)}", f"]({place}", markdown)
    return markdown + _help() if page.file.src_uri == "commands.md" else markdown


def _help() -> str:
    sections = []
    for name, command in typer.main.get_command(build_app()).commands.items():
        context = typer.Context(command, info_name=f"hgpmpc {name}", terminal_width=80)
        sections.append(f"\n## {name}\n\n```text\n{command.get_help(context)}\n```\n")
    return "".join(sections)
