import matplotlib.figure
import matplotlib.image
import pytest


class Picture:
    """Gives an example a file to draw in, and keeps the figure that it saves."""

    def __init__(self, path):
        self.path, self.option, self.figure = path, ["--plot", str(path)], None

    def panels(self):
        assert matplotlib.image.imread(self.path).std() > 0.02, "the file is blank"
        assert all(axes.has_data() for axes in self.figure.axes)
        return self.figure.axes


@pytest.fixture
def picture(tmp_path, monkeypatch):
    picture, save = Picture(tmp_path / "picture.png"), matplotlib.figure.Figure.savefig

    def keep_and_save(figure, *arguments, **options):
        picture.figure = figure
        save(figure, *arguments, **options)

    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", keep_and_save)
    return picture
