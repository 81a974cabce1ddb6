"""The works that a report's methods paragraph may cite."""

REFERENCES = {
    "Bell and Sejnowski 1995": "Bell AJ, Sejnowski TJ (1995). An information-maximization approach to blind "
    "separation and blind deconvolution. Neural Computation 7, 1129–1159.",
    "Berg and Scherg 1994": "Berg P, Scherg M (1994). A fast method for forward computation of "
    "multiple-shell spherical head models. Electroencephalography and Clinical Neurophysiology 90, 58–64.",
    "Gramfort et al. 2013": "Gramfort A, Luessi M, Larson E, et al. (2013). MEG and EEG data analysis with "
    "MNE-Python. Frontiers in Neuroscience 7, 267.",
    "Ioannides et al. 1990": "Ioannides AA, Bolton JPR, Clarke CJS (1990). Continuous probabilistic "
    "solutions to the biomagnetic inverse problem. Inverse Problems 6, 523–542.",
    "Kontsevich and Tyler 1999": "Kontsevich LL, Tyler CW (1999). Bayesian adaptive estimation of "
    "psychometric slope and threshold. Vision Research 39, 2729–2737.",
    "Luck et al. 2021": "Luck SJ, Stewart AX, Simmons AM, Rhemtulla M (2021). Standardized measurement "
    "error: a universal metric of data quality for averaged event-related potentials. Psychophysiology 58, "
    "e13793.",
    "Maris and Oostenveld 2007": "Maris E, Oostenveld R (2007). Nonparametric statistical testing of "
    "EEG- and MEG-data. Journal of Neuroscience Methods 164, 177–190.",
    "Mutanen et al. 2016": "Mutanen TP, Kukkonen M, Nieminen JO, et al. (2016). Recovering TMS-evoked EEG "
    "responses masked by muscle artifacts. NeuroImage 139, 157–166.",
    "Mutanen et al. 2018": "Mutanen TP, Metsomaa J, Liljander S, Ilmoniemi RJ (2018). Automatic and robust "
    "noise suppression in EEG and MEG: the SOUND algorithm. NeuroImage 166, 135–151.",
    "Sarvas 1987": "Sarvas J (1987). Basic mathematical and electromagnetic concepts of the biomagnetic "
    "inverse problem. Physics in Medicine and Biology 32, 11–22.",
    "Scherg and von Cramon 1985": "Scherg M, von Cramon D (1985). Two bilateral sources of the late AEP as "
    "identified by a spatio-temporal dipole model. Electroencephalography and Clinical Neurophysiology 62, "
    "32–44.",
    "Taulu and Kajola 2005": "Taulu S, Kajola M (2005). Presentation of electromagnetic multichannel data: "
    "the signal space separation method. Journal of Applied Physics 97, 124905.",
    "Taulu and Simola 2006": "Taulu S, Simola J (2006). Spatiotemporal signal space separation method for "
    "rejecting nearby interference in MEG measurements. Physics in Medicine and Biology 51, 1759–1768.",
    "Uutela et al. 2001": "Uutela K, Taulu S, Hämäläinen M (2001). Detecting and correcting for head "
    "movements in neuromagnetic measurements. NeuroImage 14, 1424–1431.",
    "Victor and Mast 1991": "Victor JD, Mast J (1991). A new statistic for steady-state evoked potentials. "
    "Electroencephalography and Clinical Neurophysiology 78, 378–388.",
}


def cited_in(text: str) -> list[str]:
    return [full for short, full in REFERENCES.items() if short in text]
