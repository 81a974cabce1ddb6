"""Colours and type. Red is kept for alarms, bad channels and the abort."""

import pyqtgraph as pg
from PySide6.QtGui import QColor, QPalette
from PySide6.QtWidgets import QApplication

BACKGROUND, PANEL, RAISED, LINE = "#12151a", "#1b1f27", "#2c333f", "#465062"
TEXT, MUTED = "#e8ebf0", "#9aa4b5"
ACCENT, RED, AMBER = "#2f6fd0", "#ff6259", "#ffc53d"
_SERIES = ("#56b4e9", "#f0a830", "#3ecf9a", "#e08fc0", "#f0e442", "#a79bff", "#b9d98a", "#d9b99b")

STYLE = f"""
QWidget {{ font-size: 13px; }}
Card, QListWidget, QPlainTextEdit {{ background: {PANEL}; border: none; border-radius: 6px; }}
QListWidget {{ outline: none; }}
QListWidget::item {{ padding: 4px; }}
QListWidget::item:selected {{ background: {RAISED}; color: {TEXT}; }}
QListWidget::indicator:unchecked {{ border: 1px solid {LINE}; }}
QLineEdit {{ background: {PANEL}; border: 1px solid {LINE}; border-radius: 4px; padding: 5px; }}
QPushButton {{ background: {RAISED}; border: none; border-radius: 5px; padding: 10px 13px; }}
QPushButton:hover {{ background: {LINE}; }}
QPushButton:disabled {{ background: {PANEL}; color: {LINE}; }}
QPushButton#small {{ padding: 3px 9px; font-size: 12px; }}
QPushButton#small:checked {{ background: {ACCENT}; }}
QPushButton#go {{ background: {TEXT}; color: black; font-size: 16px; font-weight: bold; padding: 8px 26px; }}
QPushButton#go:disabled {{ background: {MUTED}; }}
QPushButton#abort {{ background: #d42a20; color: white; font-size: 22px; font-weight: bold; }}
QPushButton#abort:hover {{ background: #f03a2f; }}
QProgressBar {{ background: {RAISED}; border: none; border-radius: 3px; max-height: 6px; }}
QProgressBar::chunk {{ background: {_SERIES[0]}; border-radius: 3px; }}
QTabWidget::pane {{ border: none; }}
QTabBar::tab {{ border: none; color: {MUTED}; font-size: 14px; padding: 6px 18px; margin-bottom: 6px; }}
QTabBar::tab:selected {{ color: {TEXT}; border-bottom: 2px solid {_SERIES[0]}; }}
#title {{ font-size: 16px; font-weight: bold; }}
#large {{ font-size: 34px; font-weight: bold; }}
#measures {{ font-size: 15px; border: 1px solid {PANEL}; border-radius: 6px; padding: 0 10px; }}
#verdict {{ background: {PANEL}; color: {MUTED}; font-size: 15px; border-radius: 6px; padding: 5px 10px; }}
#verdict[grade="good"] {{ background: #17402f; color: #b8f5da; }}
#verdict[grade="doubtful"] {{ background: #4a3a10; color: #ffe49a; }}
#verdict[grade="bad"] {{ background: #5c1d19; color: #ffd0cc; }}
#heading {{ font-weight: bold; }}
#muted {{ color: {MUTED}; }}
#busy {{ color: {AMBER}; }}
#empty {{ color: {MUTED}; font-size: 15px; }}
#badge, #paused {{ color: black; font-weight: bold; border-radius: 4px; padding: 2px 8px; }}
#badge {{ background: #c9b3ff; }}
#paused {{ background: {AMBER}; }}
#alarm, #unsafe {{ border-radius: 6px; font-weight: bold; padding: 7px 12px; }}
#alarm {{ background: {AMBER}; color: black; font-size: 16px; }}
#unsafe {{ background: #d42a20; color: white; font-size: 28px; padding: 16px; }}
#unsafe[lit="true"] {{ background: white; color: #c01810; }}
Prompt {{ background: #1f4f9c; border-radius: 6px; }}
Prompt QLabel, Prompt QLineEdit {{ font-size: 17px; }}
"""


def series_colour(index: int) -> str:
    return _SERIES[index % len(_SERIES)]


def faded(colour: str, opacity: float) -> QColor:
    result = QColor(colour)
    result.setAlphaF(opacity)
    return result


def apply_theme() -> None:
    role, palette = QPalette.ColorRole, QPalette(QColor(RAISED), QColor(BACKGROUND))
    for part in (role.WindowText, role.Text, role.ButtonText, role.HighlightedText):
        palette.setColor(part, QColor(TEXT))
    for part, colour in ((role.Base, PANEL), (role.Highlight, ACCENT), (role.PlaceholderText, MUTED)):
        palette.setColor(part, QColor(colour))
    palette.setColor(QPalette.ColorGroup.Disabled, role.Text, QColor(LINE))
    if QApplication.palette().color(role.Base) != QColor(PANEL):  # restyling visits every widget there is
        QApplication.setStyle("Fusion")
        QApplication.setPalette(palette)
    pg.setConfigOptions(background=PANEL, foreground=MUTED, imageAxisOrder="row-major")
