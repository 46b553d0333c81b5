"""A MkDocs hook that takes the site's pages from where they lie in the checkout, so that links work in both."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[2]
_PAGES = ("*.md", "LICENSE", "NOTICE", "docs/**/*.*", "export/README.md", "kerasep/presets/*/card.md")


def on_files(files: Files, config: Any) -> Files:
    of_the_theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = sorted(path.relative_to(_ROOT).as_posix() for pattern in _PAGES for path in _ROOT.glob(pattern))
    return Files(
        [*of_the_theme, *(File(path, str(_ROOT), config.site_dir, config.use_directory_urls) for path in paths)]
    )
