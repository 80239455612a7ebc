from dbfdia_example import Box, HannanQuinn

from astropy_dbfdia.testing import check_criterion, check_designer


def test_the_criterion_keeps_the_contract():
    check_criterion(HannanQuinn)


def test_the_designer_keeps_the_contract():
    check_designer(Box)
