"""Open a page in headless Chromium, and act on it as a reader would."""

import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]

# The reader's steps go in place of STEPS, and put what they find into `seen`.
FRAME = """
const seen = {errors: []};
addEventListener("error", (event) => seen.errors.push(event.message));
addEventListener("securitypolicyviolation", (event) => seen.errors.push(event.blockedURI));
addEventListener("load", () => {
  const all = (selector, within = document) => [...within.querySelectorAll(selector)];
  const texts = (selector, within) => all(selector, within).map((e) => e.textContent);
  const isShown = (e) => !e || (getComputedStyle(e).display != "none" && isShown(e.parentElement));
  const visible = (selector) => all(selector).filter((e) => isShown(e) && e.checkVisibility());
  const set = (id, value) =>
    Object.assign(document.getElementById(id), {value}).dispatchEvent(new Event("input"));
  try {
    STEPS
  } catch (error) {
    seen.errors.push(error.stack);
  }
  seen.requests = performance.getEntriesByType("resource").map((entry) => entry.name);
  document.body.dataset.seen = JSON.stringify(seen);
});
"""


def read_in_browser(page, steps, folder):
    if CHROMIUM is None:
        pytest.skip("Chromium is not on PATH.")
    path, script = folder / "report.html", FRAME.replace("STEPS", steps)
    path.write_text(page.replace("<body>", f"<body><script>{script}</script>"), encoding="utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    options = [*FLAGS, *as_root, f"--user-data-dir={folder / 'profile'}", "--dump-dom"]
    run = subprocess.run(
        [CHROMIUM, *options, path.as_uri()], capture_output=True, check=True, timeout=120
    )
    seen = json.loads(html.unescape(re.search('data-seen="([^"]*)"', run.stdout.decode())[1]))
    assert seen["errors"] == seen["requests"] == []
    return seen


def elements(page):
    found, parser = [], HTMLParser()
    parser.handle_starttag = lambda name, attributes: found.append((name, dict(attributes)))
    parser.feed(page)
    return found
